"""Finds the files that a path, a URL or a pattern stands for."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import compress
from urllib.parse import unquote

from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata.formats.commits import Commits
from nestdata.formats.compression import NOT_DATA
from nestdata.formats.pieces import Piece
from nestdata.formats.storage import File, Folder, Storage, address_of, below, is_url

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_DEEPEST = 32
"""Folders within folders; beyond that a link leads in a circle."""


@dataclass(frozen=True)
class Listing:
    pieces: Sequence[Piece]
    """A whole file each."""
    notes: Sequence[Note] = ()
    """On files that were left out, or that may be stale or missing."""
    kind: str | None = None
    """Of a table, which is more than its files."""


def is_pattern(name: str) -> bool:
    return bool(_WILDCARD.search(name))


def root_of(name: str) -> str:
    """The address under which all files lie that this path, URL or pattern names."""
    steps = list(itertools.takewhile(lambda step: not is_pattern(step), name.split("/")))
    return address_of("/".join(steps) or "/" * len(steps) or ".")


def is_delta_table(storage: Storage, folder: Folder) -> bool:
    return storage.find(below(folder.address, "_delta_log"), folder.source) is not None


def list_file(storage: Storage, file: File) -> Listing:
    (commits := Commits(storage)).doubt(file)
    return Listing([Piece(file)], commits.notes)


def list_folder(storage: Storage, folder: Folder) -> Listing:
    """In order of name, with part-2 before part-10. Markers such as _SUCCESS are not parts."""
    commits = Commits(storage)
    if not (pieces := list(_walk(commits, folder, ()))):
        commits.refuse_table(folder)
        raise InputError(f"{folder.source} holds no data files; name a file or a folder of part files")
    return _committed(commits, folder.source, pieces, folder)


def list_pattern(storage: Storage, pattern: str) -> Listing:
    """As a shell expands it, with ** for any run of folders."""
    steps = pattern.rstrip("/").split("/")
    fixed = next(at for at, step in enumerate(steps) if is_pattern(step))
    if is_url(pattern) and fixed < 3:
        raise InputError(f"{pattern}: the name of a bucket cannot be a pattern")
    base = "/".join(steps[:fixed]) or "/" * fixed
    top = storage.find(address_of(base or "."), base)
    commits = Commits(storage)
    pieces: dict[str, Piece] = {}
    if isinstance(top, Folder):
        pieces = {piece.file.address: piece for piece in _match(commits, top, steps[fixed:], ())}
    if not pieces:
        raise InputError(f"{pattern}: no such file, and none matches it as a pattern; check the path")
    return _committed(commits, pattern, list(pieces.values()))


def _committed(commits: Commits, source: str, pieces: list[Piece], whole: Folder | None = None) -> Listing:
    counts = commits.current(source, [piece.file for piece in pieces], whole)
    return Listing(list(compress(pieces, counts)), commits.notes)


def _in_order(commits: Commits, folder: Folder, depth: int) -> list[tuple[str, File | Folder | None]]:
    def order(name: str) -> tuple[list[str | int], str]:
        return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"([0-9]+)", name))], name

    if depth > _DEEPEST:
        raise InputError(f"{folder.source} lies more than {_DEEPEST} folders deep; check the links in it")
    entries = commits.entries(folder)
    return [(name, entries[name]) for name in sorted(entries, key=order)]


def _is_data(name: str, entry: File | Folder | None) -> bool:
    return not NOT_DATA.match(name) or (isinstance(entry, Folder) and "=" in name and name[0] != ".")


def _walk(commits: Commits, folder: Folder, path: tuple[str, ...]) -> Iterator[Piece]:
    for name, entry in _in_order(commits, folder, len(path)):
        if not _is_data(name, entry):
            continue
        if entry is None:
            raise InputError(f"{below(folder.source, name)}: no such file; check the path")
        if isinstance(entry, File):
            yield Piece(entry, _partition(path))
        elif "=" in name:
            yield from _walk(commits, entry, (*path, name))
        else:
            commits.refuse_table(entry)
            raise InputError(
                f"{folder.source} holds the folder {name}; name a folder of part files only, "
                "or give a pattern in quotes, such as 'data/*/*.csv'"
            )


def _match(commits: Commits, folder: Folder, steps: Sequence[str], path: tuple[str, ...]) -> Iterator[Piece]:
    step, rest = steps[0], steps[1:]
    if step == "**" and rest:
        yield from _match(commits, folder, rest, path)
    for name, entry in _in_order(commits, folder, len(path)):
        if name != step and not (_is_data(name, entry) and fnmatchcase(name, step)):
            continue
        if isinstance(entry, Folder):
            further = steps if step == "**" else rest
            inside = (*path, name)
            yield from _match(commits, entry, further, inside) if further else _walk(commits, entry, inside)
        elif entry and not rest:
            yield Piece(entry, _partition(path))


def _partition(path: Sequence[str]) -> dict[str, str]:
    pairs = (name.partition("=") for name in path if "=" in name)
    return {
        unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, _, value in pairs
    }
