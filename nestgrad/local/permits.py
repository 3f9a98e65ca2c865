"""What local workers may read and import. It lies in the fleet's private folder, so it never travels."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any


class Permits:
    """The owner adds to it. For a worker it iterates over data roots, and contains allowed functions."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file = folder / "permits.json"

    def add_roots(self, roots: Iterable[str]) -> None:
        permits = self._read()
        permits["roots"] += roots
        self._write(permits)

    def add_function(self, function: str, import_path: Sequence[str]) -> None:
        permits = self._read()
        permits["functions"][function] = [os.path.abspath(entry) for entry in import_path]
        self._write(permits)

    def __iter__(self) -> Iterator[str]:
        return iter([str(self.folder), *self._read()["roots"]])

    def __contains__(self, function: object) -> bool:
        """An allowed function is about to be imported, so this also adopts the owner's import path."""
        if (path := self._read()["functions"].get(function)) is None:
            return False
        sys.path[:] = dict.fromkeys([*path, *sys.path])
        return True

    def _read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._file.read_bytes()))
        except FileNotFoundError:
            return {"roots": [], "functions": {}}

    def _write(self, permits: dict[str, Any]) -> None:
        draft = self._file.with_suffix(".draft")
        draft.write_text(json.dumps(permits))
        draft.replace(self._file)
