"""Keeps stale files out: those that a table has deleted or overwritten, and those that no job committed.

A file is judged by where it really lies, so neither a link nor the spelling of a path changes the verdict.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import unquote

from nestcore.errors import InputError
from nestcore.notes import Note, warning
from nestcore.wording import counted
from nestdata.formats.storage import AccessError, File, Folder, Storage, below, is_url

Entries = Mapping[str, File | Folder | None]

_DELTA = "a Delta Lake"
_MAY_BE_PARQUET = re.compile(r"[^.]*|.*\.(?:parq|pq).*", re.IGNORECASE)
_ICEBERG_METADATA = re.compile(r"(?:v\d+|\d+-.*)\.(?:gz\.)?metadata\.json.*|version-hint\.text")
_KNOWN_BY_PATH = {
    "a transactional Hive": re.compile(r"(.*)/(?:base_\d{7}|(?:delete_)?delta_\d{7}_\d{7})\w*/[^/]*"),
    "an Apache Paimon": re.compile(r"(.*)/bucket-\d+/data-[0-9a-f-]{36}-\d+\.parquet"),
    "a DuckLake": re.compile(r"(.*)/ducklake-[0-9a-f-]{36}(?:-delete)?\.parquet"),
}
_STAGING = re.compile(r"_temporary|__magic.*|\.(?:spark|hive)-staging.*")
_TRANSACTION = re.compile(r"-tid-(\d+)-")


def _real(address: str) -> str:
    return address if is_url(address) else os.path.realpath(address)


def _folders_above(address: str) -> Iterator[str]:
    """The nearest first, up to the bucket or to just below the root."""
    while (address := address.rpartition("/")[0]) and not address.endswith("/"):
        yield address


def _job_folders(address: str) -> Iterator[str]:
    """Those to which a job may have written this file: its own, and those above its partitions."""
    for folder in _folders_above(address):
        yield folder
        if "=" not in folder.rpartition("/")[2]:
            return


class Commits:
    """What the folders of one listing say about their files. It asks the store each question once."""

    def __init__(self, storage: Storage) -> None:
        self.notes: list[Note] = []
        self._storage = storage
        self._listed: dict[str, Entries] = {}
        self._find = cache(self._find_anew)
        self._table_at = cache(self._table_at_anew)
        self._streamed = cache(self._streamed_anew)
        self._transactions = cache(self._transactions_anew)

    def entries(self, folder: Folder) -> Entries:
        self._listed[_real(folder.address)] = entries = self._storage.entries(folder)
        return entries

    def refuse_table(self, folder: Folder) -> None:
        """If this folder is a table, or a part of one."""
        if table := self._table_of(below(_real(folder.address), "part")):
            raise InputError(_table_advice(*table))

    def doubt(self, file: File) -> None:
        """A file that is named by itself is read, whatever its folder says."""
        address = _real(file.address)
        if table := self._table_of(address):
            self._check(file.source, _table_advice(*table))
        elif self._is_stale(address) or any(map(_STAGING.fullmatch, address.split("/"))):
            self._check(
                file.source,
                "its job never committed it, or a later one replaced it; name the "
                "job's folder to get the committed rows",
            )

    def current(self, source: str, files: Sequence[File], whole: Folder | None = None) -> list[bool]:
        """Which of these files count. `whole` is the folder of which they are all the files, if any."""
        addresses = [_real(file.address) for file in files]
        for address in addresses:
            if table := self._table_of(address):
                raise InputError(_table_advice(*table))
        counts = [not self._is_stale(address) for address in addresses]
        if whole:
            self._require_streamed(whole, addresses)
        if not any(counts):
            raise InputError(f"{source} holds only files that no job has committed; run the job again")
        if stale := counts.count(False):
            example = files[counts.index(False)].source
            what = f"{counted(stale, 'file')} that a job never committed or that a later one replaced"
            self.notes.append(Note(f"{source}: left out {what}, such as {example}"))
        if staging := self._staging(addresses):
            self._check(
                source,
                f"{staging} shows that a job is still writing or has failed, so rows may be "
                "missing; let it finish or run it again",
            )
        return counts

    def _check(self, source: str, doubt: str) -> None:
        self.notes.append(warning(f"check {source}: {doubt}"))

    def _find_anew(self, folder: str, name: str) -> File | Folder | None:
        if folder in self._listed:
            return self._listed[folder].get(name)
        with suppress(AccessError):  # the user may read a folder, and none above it
            return self._storage.find(below(folder, name), below(folder, name))
        return None

    def _entries_of(self, folder: File | Folder | None) -> Entries:
        if not isinstance(folder, Folder):
            return {}
        return self._listed.get(folder.address) or self.entries(folder)

    def _read(self, file: File | Folder | None) -> str:
        if not isinstance(file, File):
            raise ValueError("a file of it is missing")
        with self._storage.open(file) as handle:
            return handle.stream().read().decode()

    def _table_of(self, address: str) -> tuple[str, str] | None:
        """The folder and the format of the table that has this file."""
        for format, pattern in _KNOWN_BY_PATH.items():
            if found := pattern.fullmatch(address):
                return found[1], format
        if not _MAY_BE_PARQUET.fullmatch(address.rpartition("/")[2]):
            return None
        folders = list(_folders_above(address))
        tables = ((folder, name) for folder in folders if (name := self._table_at(folder)))
        if (table := next(tables, None)) or not folders:
            return table
        return (
            (folders[0], "an Apache Hudi") if self._find(folders[0], ".hoodie_partition_metadata") else None
        )

    def _table_at_anew(self, folder: str) -> str | None:
        if self._find(folder, "_delta_log"):
            return _DELTA
        if self._find(folder, ".hoodie"):
            return "an Apache Hudi"
        with suppress(AccessError):
            if any(map(_ICEBERG_METADATA.fullmatch, self._entries_of(self._find(folder, "metadata")))):
                return "an Apache Iceberg"
        return None

    def _is_stale(self, address: str) -> bool:
        for folder in _job_folders(address):
            if self._find(folder, "_spark_metadata"):
                inside = address.removeprefix(folder + "/")
                return inside not in self._streamed(folder, inside.count("/") + 1)
        folder, _, name = address.rpartition("/")
        if not (transaction := _TRANSACTION.search(name)):
            return False
        marked, added, removed = self._transactions(folder)
        # VACUUM deletes a transaction's markers only after its stale files.
        return name in removed or (transaction[1] in marked and name not in added)

    def _streamed_anew(self, folder: str, depth: int) -> set[str]:
        """The files in the log of Spark's streaming sink, each by the last `depth` steps of its path.

        The log has a file for each batch, and a compact one stands for all batches up to its own.
        """
        entries = self._entries_of(self._find(folder, "_spark_metadata"))
        batches = {
            int(name.split(".")[0]): name for name in entries if re.fullmatch(r"\d+(\.compact)?", name)
        }
        first = max((batch for batch, name in batches.items() if "." in name), default=0)
        paths: set[str] = set()
        try:
            for batch in range(first, max(batches, default=-1) + 1):
                version, *lines = self._read(entries.get(batches.get(batch, ""))).splitlines()
                if version != "v1":
                    raise ValueError("its version is not known")
                for entry in map(json.loads, filter(None, lines)):
                    path = "/".join(unquote(entry["path"]).split("/")[-depth:])
                    (paths.discard if entry.get("action") == "delete" else paths.add)(path)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _unreadable_log(below(folder, "_spark_metadata"), error) from None
        return paths

    def _require_streamed(self, whole: Folder, addresses: Sequence[str]) -> None:
        folder = _real(whole.address)
        present = {path.removeprefix(folder + "/") for path in addresses if path.startswith(folder + "/")}
        if present and self._find(folder, "_spark_metadata"):
            depth = max(path.count("/") for path in present) + 1
            if absent := self._streamed(folder, depth) - present:
                raise InputError(
                    f"{whole.source} lacks {min(absent)}, which its _spark_metadata names; copy the folder "
                    "again, or give a pattern to read the committed files that are left"
                )

    def _transactions_anew(self, folder: str) -> tuple[set[str], set[str], set[str]]:
        """Databricks' transactions that have a marker here, and the files that they added and removed."""
        marked: set[str] = set()
        added: set[str] = set()
        removed: set[str] = set()
        for name, entry in self._entries_of(Folder(folder, folder)).items():
            if marker := re.fullmatch(r"_(started|committed)_(\w+)", name):
                marked.add(marker[2])
                try:
                    changes: Any = json.loads(self._read(entry)) if marker[1] == "committed" else {}
                    added.update(changes.get("added", ()))
                    removed.update(changes.get("removed", ()))
                except InputError:
                    raise
                except (ValueError, TypeError, AttributeError) as error:
                    raise _unreadable_log(below(folder, name), error) from None
        return marked, added, removed

    def _staging(self, addresses: Sequence[str]) -> str | None:
        """A folder in which a job keeps its files until it commits them."""
        for folder in sorted({folder for address in addresses for folder in _job_folders(address)}):
            names = [*self._listed.get(folder, ())]
            if not names and is_url(folder):  # listing it might bring millions of other objects
                names = ["_temporary"] if self._find(folder, "_temporary") else []
            elif not names:
                with suppress(OSError):
                    names = os.listdir(folder)
            if name := next(filter(_STAGING.fullmatch, names), None):
                return below(folder, name)
            if any(map(_STAGING.fullmatch, folder.split("/"))):
                return folder
        return None


def _table_advice(folder: str, format: str) -> str:
    remedy = "name that folder itself" if format == _DELTA else "export its current rows as Parquet"
    return f"{folder} is {format} table, whose files include deleted rows; {remedy}"


def _unreadable_log(path: str, error: Exception) -> InputError:
    return InputError(
        f"cannot tell which files were committed, because {path} cannot be read ({error}); "
        "copy the folder again when no job writes to it"
    )
