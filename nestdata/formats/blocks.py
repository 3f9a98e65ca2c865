"""What every format is read as: parts that yield blocks of rows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.notes import advice
from nestcore.wording import quoted
from nestdata.limits import MAX_COLUMNS, USUAL_COMPRESSION
from nestdata.spelling import tidy

Names: TypeAlias = Collection[str] | None
"""Column names that would mark a line as the header; None where the data is known to come without one."""
Cut: TypeAlias = dict[str, Any]
"""A stretch of a file and all that is needed to read it alone, as JSON. Only its format looks inside."""


class CutError(InputError):
    """The file cannot be read in the pieces that it was cut into, and must be read whole."""

    def __init__(self, source: str) -> None:
        super().__init__(f"{source} cannot be read in pieces")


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


@dataclass(frozen=True)
class Dictionary:
    """One column of a block, as a file stores it that writes each value once."""

    entries: Any
    """An Arrow array, which the following blocks often share."""
    indices: NDArray[Any]
    """Each row's entry, or −1 for an empty cell."""
    texts: Callable[[NDArray[Any]], list[str]]
    """Of the entries at these indices."""
    is_declared: bool
    """Whether somebody chose the order of the entries."""


class Block(ABC):
    """Consecutive rows, few enough to hold in memory."""

    rows: int
    sparse: Matrix = None
    """For an indexed part: the features, with the indices as the file has them."""

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        """These columns as a new matrix, with NaN where empty, and its columns that need `cells` instead."""
        return self.blank(len(positions)), list(range(len(positions)))

    def blank(self, columns: int) -> Floats:
        return np.empty((self.rows, columns), order="F")

    @abstractmethod
    def cells(self, position: int) -> Cells: ...

    def dictionary(self, position: int) -> Dictionary | None:
        """A faster way to the cells, where the file has one."""
        return None

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a user finds this row: the file, and its line or row."""


class Header:
    """What a file says about its columns. Features are these or, if it is `indexed`, a sparse matrix."""

    indexed = False
    index_base: int | None = None
    """Set where the format fixes it, as are the positions of the label and the weight."""
    label: int | None = None
    weight: int | None = None
    row_names: Sequence[int] = ()
    """Columns that a data frame wrote as its index."""
    categorical: Sequence[int] = ()
    """Columns that the file itself marks as categories."""
    text: Sequence[int] = ()
    """Columns that the file itself marks as text."""

    def __init__(self, source: str, kind: str, names: Sequence[str], named: bool) -> None:
        self.source = source
        self.kind = kind
        self.names = list(names)
        self.named = named

    @property
    def is_empty(self) -> bool:
        return not self.names and not self.indexed

    def to_json(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("source", "kind", "names", "named", *_FIXED)}
        return plain | {key: list(getattr(self, key)) for key in _MARKED}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Header":
        header = Header(stored["source"], stored["kind"], stored["names"], stored["named"])
        header.adopt(stored)
        return header

    def adopt(self, stored: dict[str, Any]) -> None:
        """Takes over what another header, given as JSON, says about the columns."""
        for key in (*_FIXED, *_MARKED):
            setattr(self, key, stored[key])


_FIXED = ("indexed", "index_base", "label", "weight")
_MARKED = ("row_names", "categorical", "text")


class Part(Header, ABC):
    """The rows of one file, or of one cut of it."""

    decimal: str | None = "."
    durations: Collection[int] = ()
    """Columns of that type. Their numbers are seconds, and their cells are like "1500 milliseconds"."""

    def __init__(self, source: str, kind: str, names: Sequence[str], named: bool) -> None:
        super().__init__(source, kind, names, named)
        self.notes: list[str] = []
        self.null_words: set[str] = set()
        """Words such as R's NA that the blocks so far have turned into empty cells."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """None of them is empty."""

    def sample(self) -> Block | None:
        """Rows that show what the columns hold, as far as the header does not say."""
        return next(self.blocks(), None)

    def cuts(self) -> list[Cut]:
        """Stretches that can be read apart, in order; none if the file can only be read whole."""
        return []


def check_width(source: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "save data this wide as LIBSVM or as a sparse .npz"
        )


def check_unpacked(source: str, what: str, stored: int, unpacked: int, limit: int) -> None:
    if unpacked > max(limit, USUAL_COMPRESSION * stored):
        raise InputError(
            f"{source}: {what} unpacks from {stored:,} to {unpacked:,} bytes, past the limit of {limit:,}; "
            "save it without its longest values, or with fewer rows at a time"
        )


def numbered(width: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column {position}" for position in range(1, width + 1)]


def cells_of(texts: Iterable[str]) -> Cells:
    distinct: dict[str, int] = {}
    codes = np.array([distinct.setdefault(text, len(distinct)) for text in texts], np.int32)
    return Cells([tidy(text) for text in distinct], codes)


def is_index_name(name: str) -> bool:
    """Whether pandas, Dask or readr made up this name for the index of a data frame."""
    return bool(re.fullmatch(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.1", name))


def unusable(source: str, name: str, why: str) -> InputError:
    leave_out = advice("--drop it", "leave it out")
    return InputError(f"{source}, column {quoted(name)}: {why}, or {leave_out}")


def not_plain(source: str, name: str, kind: object) -> InputError:
    return unusable(source, name, f"its type, {kind}, is neither a number nor text; make plain columns of it")


def missing_extra(source: str, what: str, extra: str) -> InputError:
    return InputError(f"{source} is {what}, which needs an extra: pip install 'nestgrad[{extra}]'")
