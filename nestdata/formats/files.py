"""Files and folders as every store presents them, and the ways in which reading one can fail."""

import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nestcore.errors import InputError, TemporaryError


class StorageError(TemporaryError):
    """The store did not answer. The same request may succeed later."""


class AccessError(InputError):
    """This process cannot find or may not read a file. That says nothing about the data."""


class ChangedError(InputError):
    """A file is no longer the one that was listed."""


class _GoneError(ChangedError, AccessError):
    """It was deleted, or this machine never had it."""


@dataclass(frozen=True)
class File:
    address: str
    """An absolute path or a URL."""
    source: str
    """The name by which the user knows it."""
    size: int
    version: int
    """When it was last written."""


@dataclass(frozen=True)
class Folder:
    address: str
    source: str
    listed: "dict[str, File | Folder] | None" = None
    """Its entries, where the listing of a folder above has brought them already."""


class Handle:
    """An open file. Reads name their position, so that several passes can share it."""

    def __init__(self, size: int, read_at: Callable[[int, int], bytes], path: str | None = None) -> None:
        self.size = size
        self.read_at = read_at
        self.path = path
        """Set for a file on this machine, which a library may then read by itself."""

    @classmethod
    def of(cls, file: Any, path: str | None = None) -> "Handle":
        size = os.fstat(file.fileno()).st_size
        return cls(size, lambda offset, count: os.pread(file.fileno(), min(count, size), offset), path)

    def prefetch(self, start: int, stop: int) -> None:
        """A hint that these bytes are about to be read in small steps."""

    def stream(self) -> io.BufferedReader:
        return io.BufferedReader(_Cursor(self))

    def for_arrow(self) -> Any:
        import pyarrow as pa

        return pa.OSFile(os.fsencode(self.path)) if self.path else pa.PythonFile(self.stream(), "r")


class _Cursor(io.RawIOBase):
    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self._handle.size)[whence]
        if not 0 <= position < 2**62:
            raise OSError("a position outside the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._handle.read_at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def below(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if folder else name


def changed(file: File, is_gone: bool = False) -> ChangedError:
    return (_GoneError if is_gone else ChangedError)(
        f"{file.source} {'disappeared' if is_gone else 'changed'} while the data was being read; "
        "run again when nothing writes to it"
    )
