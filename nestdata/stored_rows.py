"""The features of a stream that need not fit in memory."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestdata import limits
from nestdata.formats.frame_part import temporary_file, writing_temporary


class RowFile:
    """Numbers and codes in a temporary file, in records of one size so that any row can be found."""

    def __init__(self, numbers: int, codes: int) -> None:
        self.rows, self.cells_per_row = 0, numbers + codes
        self._record = np.dtype([("numbers", np.float64, (numbers,)), ("codes", np.int32, (codes,))])
        self._file = temporary_file()
        weakref.finalize(self, self._file.close)

    def append(self, block: tuple[Floats, NDArray[np.int32]]) -> None:
        records = np.empty(len(block[0]), self._record)
        records["numbers"], records["codes"] = block
        with writing_temporary():
            self._file.write(records.tobytes())
            self._file.flush()
        self.rows += len(records)

    def __iter__(self) -> Iterator[tuple[Floats, NDArray[np.int32]]]:
        step = max(1, limits.BLOCK_CELLS // max(1, self.cells_per_row))
        return (self.take(slice(start, start + step)) for start in range(0, self.rows, step))

    def take(self, rows: Any) -> tuple[Floats, NDArray[np.int32]]:
        # Mapped anew for each read: pages of a lasting map would add up in this process's memory.
        start, stop, _ = rows.indices(self.rows) if isinstance(rows, slice) else (0, self.rows, 1)
        mapped = np.memmap(self._file, self._record, "r", start * self._record.itemsize, (stop - start,))
        records = mapped if isinstance(rows, slice) else mapped[rows]
        return np.array(records["numbers"]), np.array(records["codes"], order="F")


@dataclass(frozen=True)
class StoredRows:
    """It answers to `shape`, `size` and `[rows]` as a matrix does, and encodes the rows on request."""

    file: RowFile
    encode: Callable[[Floats, NDArray[np.int32]], Matrix]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.file.rows, self.width

    @property
    def size(self) -> int:
        return self.file.rows * self.file.cells_per_row

    def __getitem__(self, rows: Any) -> Matrix:
        return self.encode(*self.file.take(rows))
