"""Failures that a user can act on. The command line prints them as one line, without a traceback."""


class NestgradError(Exception):
    """Base of every error that nestgrad raises on purpose."""

    exit_code = 1


class InputError(NestgradError, ValueError):
    """Bad usage, settings or data: trying again unchanged cannot help."""

    exit_code = 2


class RunError(NestgradError, RuntimeError):
    """The run failed although its input was acceptable."""


class QueryError(RunError):
    """A query failed on a worker for a reason that every holder would meet, such as a user's function."""


class UnsupportedError(RunError):
    """A worker in a slot is too old for this query. The job goes on, and may be asked another."""


class ProtocolError(NestgradError):
    """The peer, not this process, broke the protocol."""
