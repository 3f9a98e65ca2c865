"""Writing files so that a crash or a full disk never damages what was there."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from nestcore.errors import RunError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. "
            "What was stored is intact; once that is fixed, use --resume"
        ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    draft = path.with_name(f".{path.name}.draft")
    with writing(path):
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):  # some file systems cannot sync a folder
                os.fsync(folder)
        finally:
            os.close(folder)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """One top-level key a line: readable, and unlike `indent` still fast for millions of coefficients."""
    with replacing(path) as file:
        for index, (key, value) in enumerate(content.items()):
            file.write(f"{',' if index else '{'}\n  {json.dumps(key)}: ".encode())
            file.write(json.dumps(value, allow_nan=False).encode())
        file.write(b"\n}\n")
