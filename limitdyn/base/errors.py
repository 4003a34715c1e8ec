"""The exceptions and warnings that limitdyn raises on purpose."""


class InputError(ValueError):
    """The caller's data, file or option cannot be used. The message names the cause."""


class StorageError(OSError):
    """A run could not be written or read back. The last good files are untouched."""


class InputWarning(UserWarning):
    """The input was usable after a repair, which the message describes."""


class OutOfTime(Exception):
    """Work was told to stop before its end, and a part of its result would be of no use."""
