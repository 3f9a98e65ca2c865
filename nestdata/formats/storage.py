"""Lists and opens files, on this machine or behind a URL. Every read of data begins here."""

import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from nestcore.errors import InputError, TemporaryError

if TYPE_CHECKING:
    from nestdata.formats.remote import Remote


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


def is_url(name: str) -> bool:
    scheme, separator, _ = name.partition("://")
    return bool(separator) and scheme.replace("+", "").isalnum()


def address_of(name: str) -> str:
    """What the user typed, as any process can open it. A URL that holds a secret is never repeated."""
    if not is_url(name):
        return os.path.join(os.getcwd(), name) if name else name
    scheme, _, rest = name.partition("://")
    if scheme.lower() in ("http", "https", "ftp"):
        raise InputError(
            f"{scheme} addresses cannot be read; download it first, or name it as s3:// or gs://"
        )
    if (":" in rest.partition("/")[0] and "@" in rest) or "=" in rest.partition("?")[2]:
        raise InputError(
            f"the {scheme}:// URL holds credentials or options, which would end up in logs; "
            "give them in the environment, as AWS_ACCESS_KEY_ID or AWS_ENDPOINT_URL for example"
        )
    return unquote(urlsplit(name).path) if scheme == "file" else f"{scheme.lower()}://{rest.rstrip('/')}"


def below(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if folder else name


class Storage:
    def __init__(self, guard: Callable[[str], str] | None = None) -> None:
        """`guard` sees every address before it is used. It returns the one to use, or raises."""
        self._guard = guard or str
        self._remote: Remote | None = None

    def _store(self) -> "Remote":
        from nestdata.formats.remote import Remote

        self._remote = self._remote or Remote()
        return self._remote

    def find(self, address: str, source: str) -> File | Folder | None:
        allowed = self._guard(address)
        if is_url(allowed):
            return self._store().find(allowed, source)
        try:
            found = os.stat(allowed)
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        except OSError as error:
            raise _unreadable(source, error) from None
        if stat.S_ISDIR(found.st_mode):
            return Folder(address, source)
        return File(address, source, found.st_size, found.st_mtime_ns)

    def require(self, address: str, source: str) -> File | Folder:
        if (found := self.find(address, source)) is None:
            raise AccessError(f"{source}: no such file; check the path")
        return found

    def entries(self, folder: Folder) -> dict[str, File | Folder | None]:
        """By name. None stands for a link that leads nowhere."""
        if folder.listed is not None:
            return dict(folder.listed)
        allowed = self._guard(folder.address)
        if is_url(allowed):
            return dict(self._store().entries(allowed, folder.source))
        try:
            names = os.listdir(allowed)
        except OSError as error:
            raise _unreadable(folder.source, error) from None
        return {name: self.find(below(folder.address, name), below(folder.source, name)) for name in names}

    @contextmanager
    def open(self, file: File) -> Iterator[Handle]:
        """What was read counts only if the block ends without a ChangedError."""
        allowed = self._guard(file.address)
        try:
            if is_url(allowed):
                with self._store().open(allowed, file) as handle:
                    yield handle
            else:
                self._check_unchanged(file)
                try:
                    stream = open(allowed, "rb", buffering=0)  # noqa: SIM115
                except OSError as error:
                    raise _unreadable(file.source, error) from None
                with stream:
                    yield Handle.of(stream, allowed)
        except InputError:
            self._check_unchanged(file)  # a file that is being rewritten looks damaged
            raise
        self._check_unchanged(file)

    def _check_unchanged(self, file: File) -> None:
        now = self.find(file.address, file.source)
        if not isinstance(now, File) or (now.size, now.version) != (file.size, file.version):
            raise changed(file, is_gone=now is None) from None


def changed(file: File, is_gone: bool = False) -> ChangedError:
    return (_GoneError if is_gone else ChangedError)(
        f"{file.source} {'disappeared' if is_gone else 'changed'} while the data was being read; "
        "run again when nothing writes to it"
    )


def _unreadable(source: str, error: OSError) -> InputError:
    return AccessError(f"cannot read {source}: {error.strerror}")
