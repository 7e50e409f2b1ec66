"""A study in a file: checkpoints and saved results. No statistics."""
