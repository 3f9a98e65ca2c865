"""Lists and opens files, on this machine or behind a URL. Every read of data begins here."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from urllib.parse import unquote

from nestcore.errors import InputError
from nestdata.formats.files import (
    AccessError,
    ChangedError,
    File,
    Folder,
    Handle,
    StorageError,
    below,
    changed,
)

if TYPE_CHECKING:
    from nestdata.formats.remote import Remote

__all__ = [
    "AccessError",
    "ChangedError",
    "File",
    "Folder",
    "Handle",
    "Storage",
    "StorageError",
    "address_of",
    "below",
    "changed",
    "is_url",
]

_OPTION = re.compile(r"\?([^/?=]*)=(.*)", re.DOTALL)
_OPTION_NAME = re.compile(r"key|secret|token|sig|pass|cred|auth|endpoint|region|^x-|^s[a-z]$", re.IGNORECASE)


def is_url(name: str) -> bool:
    scheme, separator, _ = name.partition("://")
    return bool(separator) and scheme.replace("+", "").isalnum()


def _has_options(url: str) -> bool:
    """In `year=202?/month=1` and in `da?=1/*.csv`, the ? is a wildcard."""
    if not (option := _OPTION.search(url)):
        return False
    name, rest = option.groups()
    return bool(_OPTION_NAME.search(name)) or "&" in rest or not {*"/*"} & {*rest} or _has_options(rest)


def address_of(name: str) -> str:
    """What the user typed, as any process can open it. A URL that holds a secret is never repeated."""
    if not is_url(name):
        return os.path.join(os.getcwd(), name) if name else name
    scheme, _, rest = name.partition("://")
    if scheme.lower() in ("http", "https", "ftp"):
        raise InputError(
            f"{scheme} addresses cannot be read; download it first, or name it as s3:// or gs://"
        )
    if (":" in rest.partition("/")[0] and "@" in rest) or _has_options(rest):
        raise InputError(
            f"the {scheme}:// URL holds credentials or options, which would end up in logs; "
            "give them in the environment, as AWS_ACCESS_KEY_ID or AWS_ENDPOINT_URL for example"
        )
    if scheme == "file":
        return unquote("/" + rest.partition("/")[2])
    return f"{scheme.lower()}://{rest.rstrip('/')}"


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


def _unreadable(source: str, error: OSError) -> InputError:
    return AccessError(f"cannot read {source}: {error.strerror}")
