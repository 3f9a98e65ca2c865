"""Finds the files that a path, a URL or a pattern stands for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from urllib.parse import unquote

from nestcore.errors import InputError
from nestdata.formats.compression import NOT_DATA
from nestdata.formats.pieces import Piece
from nestdata.formats.storage import File, Folder, Storage, address_of, below, is_url

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_DEEPEST = 32
"""Folders within folders; beyond that a link leads in a circle."""
Entries = Mapping[str, File | Folder | None]


def is_pattern(name: str) -> bool:
    return bool(_WILDCARD.search(name))


def is_delta_table(storage: Storage, folder: Folder) -> bool:
    return storage.find(below(folder.address, "_delta_log"), folder.source) is not None


def list_folder(storage: Storage, folder: Folder) -> list[Piece]:
    """In order of name, with part-2 before part-10. Markers such as _SUCCESS are not parts."""
    _refuse_tables_above(storage, folder)
    if not (pieces := list(_walk(storage, folder, ()))):
        raise InputError(f"{folder.source} holds no data files; name a file or a folder of part files")
    return pieces


def list_pattern(storage: Storage, pattern: str) -> list[Piece]:
    """As a shell expands it, with ** for any run of folders."""
    steps = pattern.rstrip("/").split("/")
    fixed = next(at for at, step in enumerate(steps) if is_pattern(step))
    if is_url(pattern) and fixed < 3:
        raise InputError(f"{pattern}: the name of a bucket cannot be a pattern")
    base = "/".join(steps[:fixed]) or "/" * fixed
    top = storage.find(address_of(base or "."), base)
    pieces: dict[str, Piece] = {}
    if isinstance(top, Folder):
        _refuse_tables_above(storage, top)
        pieces = {piece.file.address: piece for piece in _match(storage, top, steps[fixed:], ())}
    if not pieces:
        raise InputError(f"{pattern}: no such file, and none matches it as a pattern; check the path")
    return list(pieces.values())


def _in_order(storage: Storage, folder: Folder, depth: int) -> list[tuple[str, File | Folder | None]]:
    def order(name: str) -> tuple[list[str | int], str]:
        return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"([0-9]+)", name))], name

    if depth > _DEEPEST:
        raise InputError(f"{folder.source} lies more than {_DEEPEST} folders deep; check the links in it")
    entries = storage.entries(folder)
    _refuse_table(storage, folder.source, entries)
    return [(name, entries[name]) for name in sorted(entries, key=order)]


def _is_data(name: str, entry: File | Folder | None) -> bool:
    return not NOT_DATA.match(name) or (isinstance(entry, Folder) and "=" in name and name[0] != ".")


def _walk(storage: Storage, folder: Folder, path: tuple[str, ...]) -> Iterator[Piece]:
    for name, entry in _in_order(storage, folder, len(path)):
        if not _is_data(name, entry):
            continue
        if entry is None:
            raise InputError(f"{below(folder.source, name)}: no such file; check the path")
        if isinstance(entry, File):
            yield Piece(entry, _partition(path))
        elif "=" in name:
            yield from _walk(storage, entry, (*path, name))
        else:
            raise InputError(
                f"{folder.source} holds the folder {name}; name a folder of part files only, "
                "or give a pattern in quotes, such as 'data/*/*.csv'"
            )


def _match(storage: Storage, folder: Folder, steps: Sequence[str], path: tuple[str, ...]) -> Iterator[Piece]:
    step, rest = steps[0], steps[1:]
    if step == "**" and rest:
        yield from _match(storage, folder, rest, path)
    for name, entry in _in_order(storage, folder, len(path)):
        if name != step and not (_is_data(name, entry) and fnmatchcase(name, step)):
            continue
        if isinstance(entry, Folder):
            further = steps if step == "**" else rest
            inside = (*path, name)
            yield from _match(storage, entry, further, inside) if further else _walk(storage, entry, inside)
        elif entry and not rest:
            yield Piece(entry, _partition(path))


def _partition(path: Sequence[str]) -> dict[str, str]:
    pairs = (name.partition("=") for name in path if "=" in name)
    return {
        unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, _, value in pairs
    }


def _refuse_table(storage: Storage, source: str, entries: Entries) -> None:
    """The files of these tables include rows that were deleted or overwritten."""
    source = source or "this folder"
    if entries.get("_delta_log"):
        raise InputError(
            f"{source} is a Delta Lake table, whose files include deleted rows; name that folder itself"
        )
    metadata = entries.get("metadata")
    names = storage.entries(metadata) if isinstance(metadata, Folder) else ()
    is_iceberg = any(".metadata.json" in name or name == "version-hint.text" for name in names)
    if is_iceberg or entries.get(".hoodie"):
        raise InputError(
            f"{source} is an Apache {'Iceberg' if is_iceberg else 'Hudi'} table, whose files include deleted "
            "rows; export its current rows as Parquet"
        )


def _refuse_tables_above(storage: Storage, folder: Folder) -> None:
    address = folder.address.removesuffix("/.").rstrip("/")
    while True:
        address, _, name = address.rpartition("/")
        if not ("=" in name or name == "data") or not address or address.endswith("/"):
            return
        try:
            marks = ("_delta_log", ".hoodie", "metadata")
            entries = {mark: storage.find(below(address, mark), address) for mark in marks}
        except InputError:
            return  # the user may read this folder and no more
        _refuse_table(storage, address, entries)
