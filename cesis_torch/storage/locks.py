"""Telling a file system without locks from a file that is in use."""

from __future__ import annotations

import errno
import sys
import tempfile
from pathlib import Path

from cesis_torch.storage.errors import CheckpointError

# Lustre without its flock option gives ENOSYS, and NFS without its lock service ENOLCK.
_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP}


class NoLocksError(CheckpointError):
    """The file system cannot lock files."""

    @classmethod
    def at(cls, path: Path, cause: object) -> NoLocksError:
        return cls(
            f"The file system of {path} has no working file locks ({cause}), and a checkpoint "
            "needs one to keep two studies from writing it at once. Keep the checkpoint on another "
            "file system, such as a local disk, or have locks switched on: the mount option flock "
            "on Lustre, the lock service on NFS. Result.save and Result.load work without locks."
        )


def require_locks(path: Path) -> None:
    """Refuse a path beside which a new file cannot be locked.

    ``path`` itself is never tried: closing it would drop every lock that this process has on it.
    """
    if sys.platform == "win32":
        return
    import fcntl

    try:
        with tempfile.TemporaryFile(prefix=".", dir=path.parent) as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Any other trouble, such as a full disk, is SQLite's to name.
        if error.errno in _UNSUPPORTED:
            raise NoLocksError.at(path, error.strerror) from error
