"""What every format is read as: parts that yield blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestdata.limits import MAX_COLUMNS

Names: TypeAlias = Collection[str] | None
"""Column names that would mark a line as the header; None where the data is known to come without one."""


@dataclass(frozen=True)
class Cells:
    """One column of a block, as text: row i holds `texts[codes[i]]`. An empty cell is ""."""

    texts: list[str]
    codes: NDArray[Any]

    def counts(self) -> NDArray[np.intp]:
        return np.bincount(self.codes, minlength=len(self.texts))

    def first_row(self, wanted: Sequence[int]) -> tuple[int, str]:
        """The first row that holds one of these entries of `texts`, and its text."""
        row = int(np.isin(self.codes, wanted).argmax())
        return row, self.texts[self.codes[row]]


class Block(ABC):
    """Consecutive rows, few enough to hold in memory."""

    rows: int
    sparse: Matrix = None
    """For an indexed part: the features, with the indices as the file has them."""

    @abstractmethod
    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        """These columns as a new matrix, NaN where empty; and which of its columns need `cells` instead."""

    @abstractmethod
    def cells(self, position: int) -> Cells: ...

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a user finds this row: the file, and its line or row."""


class Part(ABC):
    """One file. Features are its columns or, if it is `indexed`, the sparse matrix of each block."""

    indexed = False
    index_base: int | None = None
    """Set where the format fixes it."""
    decimal: str | None = "."
    label: int | None = None
    """The label's position, where the format fixes it."""
    row_names: Sequence[int] = ()
    """Columns that a data frame wrote as its index."""
    categorical: Sequence[int] = ()
    """Columns that the file itself marks as categories."""

    def __init__(self, source: str, kind: str, names: Sequence[str], named: bool) -> None:
        self.source = source
        self.kind = kind
        self.names = list(names)
        self.named = named
        self.notes: list[str] = []

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """None of them is empty."""


def check_width(source: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "save data this wide as LIBSVM or as a sparse .npz"
        )


def numbered(width: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column {position}" for position in range(1, width + 1)]
