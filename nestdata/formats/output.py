"""Writes a file that the user has named, on this machine or behind a URL, whole or not at all."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nestcore.errors import InputError, RunError
from nestdata.formats.storage import address_of, is_url


@contextmanager
def whole_file(name: str) -> Iterator[BinaryIO]:
    """What was there before stays, unless the block ends without an error."""
    address = address_of(name)
    with _uploading(address) if is_url(address) else _renaming(Path(address).resolve(), name) as file:
        yield file


@contextmanager
def _renaming(path: Path, name: str) -> Iterator[BinaryIO]:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {name}: it is a folder or a device; name a file")
    draft = path.with_name(f".nestgrad-{secrets.token_hex(8)}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("xb")
    except OSError as error:
        raise InputError(f"cannot write {name}: {error.strerror}") from None
    try:
        with file:
            if path.exists():
                os.fchmod(file.fileno(), path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {name}: {error.strerror or error}; it is left as it was") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _uploading(url: str) -> Iterator[BinaryIO]:
    """A stream to an object store would publish what it has when it is closed, even after an error."""
    from pyarrow.fs import LocalFileSystem, copy_files

    from nestdata.formats.remote import Remote, patiently

    system, path = patiently(url, lambda: Remote().system(url), "write")
    with tempfile.TemporaryDirectory(prefix="nestgrad-") as folder:
        with _renaming(local := Path(folder, "whole"), url) as file:
            yield file
        ends = {"source_filesystem": LocalFileSystem(), "destination_filesystem": system}
        patiently(url, lambda: copy_files(str(local), path, **ends), "write")
