"""Failures that a user can act on. The command line prints them as one line, without a traceback."""

import errno

TRY_AGAIN_EXIT_CODE = 75
"""EX_TEMPFAIL in sysexits.h: a service that exits with it should be started again."""

_PASSING_ERRNOS = {
    getattr(errno, name)
    for names in (
        "EIO ENOSPC EDQUOT ESTALE ENOLCK",  # storage
        "ENOMEM EMFILE ENFILE",
        "ETIMEDOUT ENOTCONN EHOSTDOWN EHOSTUNREACH",  # as a network file system reports them
    )
    for name in names.split()
}


class NestgradError(Exception):
    """Base of every error that nestgrad raises on purpose."""

    exit_code = 1


class InputError(NestgradError, ValueError):
    """Bad usage, settings or data: trying again unchanged cannot help."""

    exit_code = 2


class FolderBusyError(InputError):
    """Another main node holds the run's folder. It may be one that is just being replaced."""


class RunError(NestgradError, RuntimeError):
    """The run failed although its input was acceptable."""


class TemporaryError(RunError):
    """The cause may pass by itself, as the outage of an object store does."""


class QueryError(RunError):
    """A query failed on a worker for a reason that every holder would meet, such as a user's function."""


class UnsupportedError(RunError):
    """A worker in a slot is too old for this query. The job goes on, and may be asked another."""


class ProtocolError(NestgradError):
    """The peer, not this process, broke the protocol."""


def may_pass(error: BaseException | None) -> bool:
    """Whether the same command may well succeed later. An error is judged with those that led to it."""
    while error:
        if isinstance(error, TemporaryError | MemoryError):
            return True
        # A library's subclass, such as ssl.SSLError, has numbers of its own in `errno`.
        if (
            isinstance(error, OSError)
            and type(error).__module__ == "builtins"
            and error.errno in _PASSING_ERRNOS
        ):
            return True
        error = error.__cause__ or error.__context__
    return False
