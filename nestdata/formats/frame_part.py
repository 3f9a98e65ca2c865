"""A data frame or a stream in this process, as a part that can be read any number of times."""

import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nestcore.errors import InputError, RunError
from nestdata import limits
from nestdata.formats.arrow_block import floats_of
from nestdata.formats.arrow_types import TICKS_PER_SECOND, plain
from nestdata.formats.storage import Handle
from nestdata.formats.tables import TablePart


class FramePart(TablePart):
    def __init__(self, schema: Any, batches: Callable[[], Iterable[Any]], is_on_disk: bool = False) -> None:
        self.is_on_disk = is_on_disk
        self._batches = batches
        super().__init__("X", "data frame", schema, ())
        if self.indexed:
            raise InputError(f"X is a {self.kind}, which is too long for columns; give a sparse matrix")

    def batches(self) -> Iterator[Any]:
        return (self.with_nulls(batch.select(self.decoded)) for batch in self._batches())

    def column(self, field: int) -> NDArray[Any]:
        """As the frame's own library would give it to NumPy."""
        arrays = [_as_numpy(batch.column(field)) for batch in self._batches() if batch.num_rows]
        return np.concatenate(arrays) if arrays else np.empty(0)


def _as_numpy(column: Any) -> NDArray[Any]:
    if pa.types.is_dictionary(column.type) and not column.null_count:
        return np.asarray(_as_numpy(column.dictionary)[_as_numpy(column.indices)])
    if pa.types.is_decimal(column.type):
        return floats_of(column)
    if pa.types.is_duration((column := plain(column)).type):
        return np.divide(floats_of(column.cast(pa.int64())), float(TICKS_PER_SECOND[column.type.unit]))
    if pa.types.is_dictionary(column.type):
        return np.array(column.to_pylist(), object)
    return np.array(column.to_numpy(zero_copy_only=False))  # a view would keep its whole batch in memory


def _as_arrow(column: Any) -> Any:
    if column.dtype == "category":  # intervals and periods have no plain type, but they have names
        names, codes = column.cat.categories, column.cat.codes.to_numpy()
        values = _as_arrow(names.to_series())
        if isinstance(values.type, pa.BaseExtensionType):
            values = pa.array(list(map(str, names)))
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values, ordered=True)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # objects of several types
        array = pa.array(column.map(str).mask(column.isna()), pa.string(), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_pandas(frame: Any) -> FramePart:
    batch = pa.record_batch([_as_arrow(column) for _, column in frame.items()], list(map(str, frame.columns)))
    return FramePart(batch.schema, lambda: [batch])


def from_stream(source: Any, is_in_memory: bool) -> FramePart:
    """Reads `source` once, through Arrow's stream interface. A long one goes to a temporary file."""
    reader = pa.RecordBatchReader.from_stream(source)
    held, size = [], 0
    for batch in reader:
        held.append(batch)
        size += batch.get_total_buffer_size()
        if size > limits.HELD_STREAM_BYTES and not is_in_memory:
            return _through_disk(reader.schema, chain(held, reader))
    return FramePart(reader.schema, lambda: held)


def _through_disk(schema: Any, batches: Iterator[Any]) -> FramePart:
    file = temporary_file()
    try:
        writer = pa.ipc.new_stream(file, schema)
        for batch in batches:
            with writing_temporary():
                writer.write_batch(batch)
                file.flush()
        writer.close()
        file.flush()
        part = FramePart(schema, lambda: pa.ipc.open_stream(Handle.of(file).for_arrow()), is_on_disk=True)
    except BaseException:
        with suppress(OSError):
            file.close()
        raise
    weakref.finalize(part, file.close)
    return part


def temporary_file() -> IO[bytes]:
    with writing_temporary():
        return tempfile.TemporaryFile()


@contextmanager
def writing_temporary() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot keep the rows of X in a temporary file ({error.strerror or error}); "
            "set TMPDIR to a folder with more room"
        ) from None
