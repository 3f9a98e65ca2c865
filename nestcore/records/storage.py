"""Writing files so that a crash or a full disk never damages what was there."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nestcore.errors import RunError

_PIECE = 16_384
"""How many items of a long list are turned into text at once."""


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
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        dump_json(file, content)


def dump_json(file: BinaryIO, content: Mapping[str, Any]) -> None:
    """One top-level key a line. NumPy arrays may stand for lists, and their masked entries become null."""
    for index, (key, value) in enumerate(content.items()):
        file.write(f"{',' if index else '{'}\n  {json.dumps(key)}: ".encode())
        file.writelines(piece.encode() for piece in _pieces(value))
    file.write(b"\n}\n")


def _pieces(value: Any) -> Iterator[str]:
    """JSON text a little at a time, so that a million coefficients are never in memory as text."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        yield "{"
        for index, (key, item) in enumerate(value.items()):
            yield f"{', ' * bool(index)}{json.dumps(key)}: "
            yield from _pieces(item)
        yield "}"
    elif isinstance(value, list | tuple | np.ndarray) and len(value):
        is_nested = isinstance(value[0], list | tuple | np.ndarray | Mapping)
        for start in range(0, len(value), 1 if is_nested else _PIECE):
            yield ", " if start else "["
            yield from _pieces(value[start]) if is_nested else [_text(value[start : start + _PIECE])[1:-1]]
        yield "]"
    else:
        yield _text(value)


def _text(value: Any) -> str:
    return json.dumps(value, allow_nan=False, default=lambda array: array.tolist())


def json_line(entry: Mapping[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


class JsonLinesWriter:
    """A JSON Lines file whose every line is handed to the operating system as it is written."""

    def __init__(self, path: Path, keeps: Callable[[bytes], bool] = lambda line: True) -> None:
        """Drops a torn last line, and everything from the first line that it is not to keep."""
        self._path, self._size = path, 0
        with writing(path):
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                for line in file:
                    if not (line.endswith(b"\n") and keeps(line)):
                        break
                    self._size += len(line)
            self._file = path.open("ab", buffering=0)
            self._file.truncate(self._size)

    def append(self, entry: Mapping[str, Any]) -> None:
        line = memoryview(json_line(entry))
        with writing(self._path):
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                self._file.truncate(self._size)
                raise
        self._size += len(line)

    def rename(self, path: Path) -> None:
        self.sync()
        with writing(path):
            self._path = self._path.replace(path)

    def sync(self) -> None:
        with writing(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
