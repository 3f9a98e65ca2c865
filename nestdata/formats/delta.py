"""Delta Lake tables. deltalake reads the log, which gives the columns, the files and their deleted rows."""

import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from nestcore.errors import InputError, NestgradError
from nestcore.wording import listed
from nestdata.formats import remote
from nestdata.formats.arrow_block import arrow_cells
from nestdata.formats.blocks import missing_extra
from nestdata.formats.delta_files import pack_rows, pack_schema
from nestdata.formats.listing import Listing
from nestdata.formats.pieces import Piece
from nestdata.formats.refusals import outage, refusal, without_secrets
from nestdata.formats.storage import AccessError, File, Folder, Storage, address_of, below, is_url
from nestdata.formats.table_file import TableFile

_KIND = "Delta Lake table"
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview"),
    *("variantType", "variantType-preview", "variantShredding", "variantShredding-preview"),
}
"""The protocol forbids reading a table that needs any other. A variant is a struct, and so no feature."""
_REQUEST_FAILED = re.compile(r"Error performing|HTTP error|error sending request|Generic (S3|GCS|Micro)")
_FILES_AT_ONCE = 8


@contextmanager
def _library(source: str) -> Iterator[None]:
    try:
        yield
    except NestgradError:
        raise
    except Exception as error:  # its errors share no base class
        reason = without_secrets(error)
        if _REQUEST_FAILED.search(reason) and "404 Not Found" not in reason:
            log = f"the log of {source}"
            raise refusal(log, reason) or outage(log, reason, len(remote.PAUSES_S) + 1) from None
        raise InputError(f"cannot read the {_KIND} {source}: {reason}") from None


def _open_table(folder: Folder) -> Any:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_extra(folder.source, f"a {_KIND}", "delta") from None

    def attempt(**options: str) -> Any:
        with _library(folder.source):
            return DeltaTable(folder.address, storage_options=options)

    if not is_url(folder.address):
        return attempt()
    options = {
        "connect_timeout": f"{remote.CONNECT_TIMEOUT_S:.0f}s",
        "max_retries": str(len(remote.PAUSES_S)),
    }
    if not folder.address.startswith("s3"):
        return attempt(**options)
    options["aws_region"] = remote.patiently(
        folder.source, lambda: remote.s3_region(folder.address.split("/")[2])
    )
    if endpoint := remote.s3_endpoint():
        options |= {"aws_endpoint_url": endpoint, "allow_http": str(endpoint.startswith("http:")).lower()}
    if remote.is_anonymous():
        return attempt(**options, aws_skip_signature="true")
    if not os.environ.get("AWS_ACCESS_KEY_ID"):
        # The bucket may be public. Unlike pyarrow, the library fails where it finds no credentials.
        with suppress(AccessError):
            return attempt(**options, aws_skip_signature="true")
    return attempt(**options)


def list_table(storage: Storage, folder: Folder) -> Listing:
    """The current version's files, in the order of their paths."""
    table = _open_table(folder)
    with _library(folder.source):
        if unknown := sorted({*(table.protocol().reader_features or ())} - _FEATURES):
            raise InputError(
                f"{folder.source} is a {_KIND} that needs {listed(unknown)}, which nestgrad does not "
                "support; export its current rows as Parquet"
            )
        actions = pa.table(table.get_add_actions()).combine_chunks()
        if not actions.num_rows:
            raise InputError(f"{folder.source} has no rows; give a table with data")
        metadata = table.metadata()
        mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
        schema = pack_schema(pa.schema(table.schema().to_arrow()))
        paths = [unquote(path) for path in actions["path"].to_pylist()]
        values = {
            name: _texts(actions["partition"].chunk(0).field(name)) for name in metadata.partition_columns
        }
        deleted = _deleted_rows(table, actions, paths)

    def piece(row: int) -> Piece:
        partition = {name: texts[row] for name, texts in values.items()}
        stored = TableFile(schema, mapping, deleted.get(paths[row], ""))
        return Piece(_data_file(storage, folder, paths[row]), partition, "parquet", table=stored)

    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        pieces = list(pool.map(piece, sorted(range(len(paths)), key=paths.__getitem__)))
    return Listing(pieces, kind=f"{_KIND}, version {table.version()}")


def _texts(column: Any) -> list[str]:
    if pa.types.is_binary(column.type):
        return [(value or b"").decode(errors="backslashreplace") for value in column.to_pylist()]
    cells = arrow_cells(column)
    return [cells.texts[code] for code in cells.codes]


def _deleted_rows(table: Any, actions: Any, paths: list[str]) -> dict[str, str]:
    """By path, for the files that have a deletion vector."""
    if "deletion_vector" not in actions.column_names:
        return {}
    counts = pc.struct_field(actions["deletion_vector"], "cardinality").to_pylist()
    root = unquote(table.table_uri).rstrip("/")
    wanted = {
        _absolute(path) or _absolute(below(root, path)): path
        for path, count in zip(paths, counts, strict=True)
        if count
    }
    deleted = {}
    for batch in map(pa.record_batch, table.deletion_vectors() if wanted else ()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            if path := wanted.pop(_absolute(unquote(uri)), None):
                deleted[path] = pack_rows(pc.invert(kept.values))
    if wanted:
        raise ValueError(f"the deletion vector of {min(wanted.values())} was not found")
    return deleted


def _absolute(path: str) -> str | None:
    """The address of a file that the log names in full, as that of a shallow clone does."""
    if local := re.fullmatch(r"(?:file:/*)?(/.*)", path, re.DOTALL):
        return local[1]
    return address_of(path) if is_url(path) else None


def _data_file(storage: Storage, folder: Folder, path: str) -> File:
    address = _absolute(path)
    file = storage.require(address or below(folder.address, path), address or below(folder.source, path))
    if not isinstance(file, File) or not file.size:
        raise InputError(f"{file.source} is not a whole Parquet file; copy the table again")
    return file
