"""Why a study's file cannot be used."""


class CheckpointError(RuntimeError):
    """A study's file cannot be used: it is damaged, too new, in use, or on a full disk."""


class CheckpointMismatchError(CheckpointError, ValueError):
    """A checkpoint belongs to another model or other settings. It has not been changed."""
