"""Where runs happen and where they are kept: executors, checkpoint files, outside programs."""
