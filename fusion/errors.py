"""The two errors that users see. This module imports nothing, so the command line can load it cheaply."""


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the fix."""


class ClusterError(RuntimeError):
    """An actor or node died or stopped answering."""
