"""Delta Lake tables. The library reads the log, which says which Parquet files hold the current rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa

from nestcore.errors import InputError, NestgradError
from nestdata.formats.arrow_block import arrow_cells, is_text
from nestdata.formats.blocks import missing_extra
from nestdata.formats.pieces import Piece
from nestdata.formats.remote import CONNECT_TIMEOUT_S, s3_endpoint, without_secrets
from nestdata.formats.storage import File, Folder, below, is_url
from nestdata.formats.tables import TablePart

if TYPE_CHECKING:
    from nestdata.formats.sources import Source

_KIND = "Delta Lake table"
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
"""With any other, such as deletion vectors, the files alone do not say what the table holds."""


@contextmanager
def _library(source: str) -> Iterator[None]:
    try:
        yield
    except NestgradError:
        raise
    except Exception as error:  # its errors share no base class
        raise InputError(f"cannot read the {_KIND} {source}: {without_secrets(error)}") from None


def _storage_options(address: str) -> dict[str, str]:
    options = {"connect_timeout": f"{CONNECT_TIMEOUT_S:.0f}s", "max_retries": "3"} if is_url(address) else {}
    if address.startswith("s3") and (endpoint := s3_endpoint()):
        options |= {"aws_endpoint_url": endpoint, "allow_http": str(endpoint.startswith("http:")).lower()}
    return options


def read_log(source: "Source", folder: Folder) -> None:
    """Gives `source` the table's current files."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_extra(folder.source, f"a {_KIND}", "delta") from None
    with _library(folder.source):
        table = DeltaTable(folder.address, storage_options=_storage_options(folder.address))
        schema, protocol = pa.schema(table.schema().to_arrow()), table.protocol()
        source.kind = f"{_KIND}, version {table.version()}"
        actions = pa.table(table.get_add_actions(flatten=True)).combine_chunks()
        if not actions.num_rows:
            raise InputError(f"{folder.source} has no rows; give a table with data")
        paths = [unquote(path) for path in actions["path"].to_pylist()]
        is_plain = (
            protocol.min_reader_version != 2 and {*(protocol.reader_features or ())} <= _HARMLESS_FEATURES
        )
        if not is_plain or any(path.startswith("/") or ":/" in path for path in paths):
            source.whole = partial(_Scanned, folder.source, source.kind, table, schema, source.options.drop)
            return
        columns = table.metadata().partition_columns
        values = {name: arrow_cells(actions[f"partition.{name}"].chunk(0)) for name in columns}
    source.text_columns = {field.name for field in schema if is_text(field.type)}
    pieces = []
    for path, row in sorted(zip(paths, range(len(paths)), strict=True)):
        file = source.storage.require(below(folder.address, path), below(folder.source, path))
        if not isinstance(file, File) or not file.size:
            raise InputError(f"{file.source} is not a whole Parquet file; copy the table again")
        # A file that was written before a column was added has no value in it.
        constants = dict.fromkeys(schema.names, "")
        constants |= {name: cells.texts[cells.codes[row]] for name, cells in values.items()}
        pieces.append(Piece(file, constants, "parquet"))
    source.files = pieces


class _Scanned(TablePart):
    def __init__(self, source: str, kind: str, table: Any, schema: Any, dropped: Sequence[str]) -> None:
        self._table = table
        self._stored = schema.names
        super().__init__(source, kind, schema, dropped)

    def batches(self) -> Iterator[list[Any]]:
        with _library(self.source):
            for batch in self._table.scan():
                yield list(pa.record_batch(batch).select(self._stored).columns)
