"""The paths and URLs under which a worker may read, whatever the main node names."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from nestcore.errors import RunError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://([^/?]*)([^?]*)(.*)", re.DOTALL)


class OutsideRootsError(RunError):
    """The main node named something that this worker may not open."""


class DataRoots:
    def __init__(self, roots: Iterable[str]) -> None:
        """`roots` is gone through anew each time, since a local fleet adds to it."""
        self._roots = roots

    def __bool__(self) -> bool:
        return any(True for _ in self._roots)

    def require_any(self) -> None:
        if not self:
            raise OutsideRootsError("it has no --data-root")

    def admit(self, address: str) -> str:
        """The address to open instead: for a path, the one without links, which is what was checked."""
        self.require_any()
        roots = list(self._roots)
        if address in roots:  # a local fleet has a root for each of what may be thousands of files
            roots = [address]
        if (path := _real_path(address)) is not None:
            if any(path.is_relative_to(root) for root in map(_real_path, roots) if root is not None):
                return str(path)
        elif any(_is_under(address, root) for root in roots):
            return address
        where = _shown(address)
        if path is not None and str(path) != address:
            where += f", which leads to {path},"
        raise OutsideRootsError(f"{where} is outside its --data-root, {', '.join(map(_shown, roots))}")


def _real_path(address: str) -> Path | None:
    if url := _URL.fullmatch(address):
        if url[1].lower() != "file" or url[2] or url[4]:
            return None
        address = unquote(url[3])
    return Path(os.path.realpath(address)) if address and "\0" not in address else None


def _is_under(address: str, root: str) -> bool:
    """Options after a ? can name another server, so an address may only have those of the root."""
    url, base = _URL.fullmatch(address), _URL.fullmatch(root)
    if not url or not base or url[1].lower() == "file":
        return False
    if (url[1].lower(), url[2], url[4]) != (base[1].lower(), base[2], base[4]):
        return False
    # Stores differ in what they decode and in what they take for a separator, so all readings must be safe.
    if ".." in re.split(r"[/\\]", unquote(unquote(url[3]))):
        return False
    return f"{url[3]}/".startswith(base[3].rstrip("/") + "/")


def _shown(address: str) -> str:
    """Without the user name, password and options that a URL may hold."""
    return re.sub(r"(?<=://).*@", "", address).partition("?")[0] if "://" in address else address
