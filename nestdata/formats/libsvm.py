"""LIBSVM files. Each index:value is put on a line of its own, which pyarrow then parses as a table."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from nestcore.batch import Floats, sparse_view
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.formats.arrow_block import arrow_cells
from nestdata.formats.arrow_buffers import values_of
from nestdata.formats.blocks import Block, Cells, Cut, Part, cells_of
from nestdata.formats.opened import Opened
from nestdata.formats.text import Lines
from nestdata.spelling import is_plain_number

_ROW = re.compile(
    r"(?:[^\s:;]++\s++|[^\s:;,]++:[\d.eE+-]++\s++)?(?:qid|-?\d++):[^\s,;:]++(?:\s++[^\s:]++:.*)?|[+-]1:[\d.]++"
)
_LABEL_ALONE = re.compile(r"[^\s,;|:\x01]+")
_SEVERAL_LABELS = re.compile(r"\d+(?:,\d+)+")
_SPACE, _LINE_END, _COLON = b" \n:"
_NOT_SPACES = bytes(range(256)).replace(b" ", b"")


def _first_rows(head: str) -> list[str]:
    return [line for raw in head.split("\n", 200)[:200] if (line := raw.partition("#")[0].strip())]


def recognises(opened: Opened) -> bool:
    if opened.options.delimiter:
        return False
    telling = [line for line in _first_rows(opened.head) if not _LABEL_ALONE.fullmatch(line)]
    rows = [bool(_ROW.fullmatch(line)) for line in telling]
    # A table with a column of times, such as 12:30, differs in having a header or a single pair.
    long_rows = sum(line.count(":") > 2 and row for line, row in zip(telling, rows, strict=True))
    return any(rows) and (all(rows) or (rows[0] and 2 * sum(rows) >= len(rows)) or 2 * long_rows >= len(rows))


def _has_weights(opened: Opened) -> bool:
    """XGBoost begins a row with label:weight, which looks like the first feature of a row without a label."""
    options = opened.options
    if options.label_weights is not None:
        return options.label_weights
    if opened.first and opened.first.weight is not None:
        return True
    rows = [line.split(None, 2)[:2] for line in _first_rows(opened.head)]
    paired = [[word.partition(":")[0] for word in row] for row in rows if re.match(r"(?!qid)[^:]+:", row[0])]
    labels = {row[0] for row in paired}
    if not paired or not all(is_plain_number(row[0].partition(":")[2] or "1") for row in rows):
        return False
    if not all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels) or any(
        row[1:] == ["qid"] for row in paired
    ):
        return True
    if len(paired) < len(rows):
        return False
    if any(re.fullmatch(r"[0-9]{1,9}", row[-1]) and int(row[0]) >= int(row[-1]) for row in paired if row[1:]):
        return True  # indices only go up
    if not options.predicting:
        return labels == {"0", "1"} or (bool(options.weight) and labels <= {"0", "1"})
    if options.weight and options.index_base == 1 and "0" in labels:
        return True
    if options.weight and labels <= {"0", "1"}:
        raise InputError(
            f"{opened.source}: {quoted(rows[0][0])} may be a label with its weight, as in training, or a "
            "feature; give --label-weights or --no-label-weights"
        )
    return False


def _pairs(row: bytes) -> tuple[list[int], list[float]]:
    """The slow way, which accepts every spelling that Python does and can say what is wrong."""
    indices: list[int] = []
    values = []
    for pair in row.decode().split():
        index, _, value = pair.partition(":")
        try:
            number = int(index)
            values.append(float(value))
        except ValueError:
            raise InputError(
                f"{quoted(pair)} is not index:value, as in 3:0.5; repair it, or give --format csv"
            ) from None
        if not 0 <= number <= limits.MAX_FEATURES:
            raise InputError(
                f"index {quoted(index)} is outside the limits, 0 to {limits.MAX_FEATURES:,}; renumber it"
            )
        if indices and number <= indices[-1]:
            raise InputError(
                f"index {number} follows {indices[-1]}; sort the indices of each row and list each once"
            )
        indices.append(number)
    return indices, values


def _plain(data: bytes) -> bytes:
    """Without comments, query IDs or other spaces than the plain one. Every line stays."""
    if b"#" in data:
        data = re.sub(rb"#[^\n]*+", b"", data)
    if not data.isascii():
        data = data.replace("\xa0".encode(), b" ")
    if any(space in data for space in b"\t\v\f"):
        data = data.translate(bytes.maketrans(b"\t\v\f", b"   "))
    if b"q" in data:
        data = re.sub(rb"(?m)^( *+(?:[^ \n]++ ++)??)qid:[^ \n]*+", rb"\1", data)
    return data


def _first_marks(text: NDArray[np.uint8], starts: NDArray[Any], marks: bytes) -> NDArray[Any]:
    """From each start, where the first of these bytes is. Labels are short, so this beats a whole search."""
    is_mark = np.isin(np.arange(256), list(marks))
    found, searching = starts.copy(), np.arange(len(starts))
    for _ in range(32):
        if not len(searching := searching[~is_mark[text[found[searching]]]]):
            return found
        found[searching] += 1
    everywhere = np.flatnonzero(is_mark[text])
    return everywhere[np.searchsorted(everywhere, starts)]


class _LibsvmBlock(Block):
    def __init__(self, source: str, lines: Lines, has_weights: bool) -> None:
        self._source = source
        self._lines = lines
        data = _plain(lines.data)
        text = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(text == _LINE_END)
        starts = np.concatenate([[0], ends[:-1] + 1])
        starts = _first_marks(text, starts, _NOT_SPACES)
        self._line_of_row = np.flatnonzero(ends > starts)
        starts, ends = starts[self._line_of_row], ends[self._line_of_row]
        self.rows = len(starts)
        if not self.rows:
            return
        colons = np.flatnonzero(text == _COLON)
        label_ends = _first_marks(text, starts, b" \n" if has_weights else b" \n:")
        label_ends = np.where(text[label_ends] == _COLON, starts, label_ends)  # a row without a label
        bounds = np.concatenate([[0], np.cumsum(label_ends - starts)]).astype(np.int32)
        in_labels = np.repeat(starts - bounds[:-1], np.diff(bounds)) + np.arange(bounds[-1])
        self._labels = pa.StringArray.from_buffers(
            self.rows, pa.py_buffer(bounds), pa.py_buffer(text[in_labels])
        )

        pairs = (text == _SPACE).view(np.uint8)
        pairs *= _SPACE - _LINE_END
        np.subtract(text, pairs, out=pairs)
        pairs[in_labels] = _LINE_END
        counts = np.searchsorted(colons, ends) - np.searchsorted(colons, label_ends)
        is_hexadecimal = b"x" in data and b"0x" in data  # which pyarrow would accept
        entries = None if is_hexadecimal else _parse(pairs, counts)
        indices, values, counts = entries or self._parse_slowly(data, label_ends, ends)
        offsets = np.concatenate([[0], counts.cumsum()]).astype(np.int32)
        self.sparse = sparse_view(values, indices, offsets, int(indices.max(initial=0)) + 1)

    def _parse_slowly(self, data: bytes, starts: NDArray[Any], ends: NDArray[Any]) -> "_Entries":
        indices, values, counts = [], [], []
        for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
            try:
                its_indices, its_values = _pairs(data[start:end])
            except InputError as error:
                raise InputError(f"{self.place(row)}: {error}") from None
            indices += its_indices
            values += its_values
            counts.append(len(its_values))
        return np.array(indices, np.int32), np.array(values, np.float64), np.array(counts)

    def cells(self, position: int) -> Cells:
        words = arrow_cells(self._labels)
        split = (word.partition(":") for word in words.texts)
        distinct = cells_of(
            (weight if colon else "1") if position else label for label, colon, weight in split
        )
        cells = Cells(distinct.texts, distinct.codes[words.codes])
        if several := [code for code, text in enumerate(cells.texts) if _SEVERAL_LABELS.fullmatch(text)]:
            row, text = cells.first_row(several)
            raise InputError(f"{self.place(row)}: {quoted(text)} is several labels; give each row one")
        return cells

    def place(self, row: int) -> str:
        return f"{self._source}, line {self._lines.number_at() + self._line_of_row[row]}"


_Entries = tuple[NDArray[np.int32], Floats, NDArray[Any]]
"""Indices, values, and how many of them each row has."""


def _parse(pairs: NDArray[np.uint8], counts: NDArray[Any]) -> _Entries | None:
    """None if anything is amiss."""
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(pairs)),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=["index", "value"]),
            pyarrow.csv.ParseOptions(delimiter=":", quote_char=False),
            pyarrow.csv.ConvertOptions(
                column_types={"index": pa.int32(), "value": pa.float64()}, null_values=[]
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not table.num_rows or table.num_rows != counts.sum():
        return None
    indices = np.concatenate([values_of(chunk, np.int32) for chunk in table["index"].chunks])
    values = np.concatenate([values_of(chunk, np.float64) for chunk in table["value"].chunks])
    rising = np.append(True, indices[1:] > indices[:-1])
    rising[(counts.cumsum() - counts)[counts > 0]] = True
    if indices.min() < 0 or indices.max() > limits.MAX_FEATURES or not rising.all():
        return None
    return indices, values, counts


class LibsvmPart(Part):
    indexed = True
    label = 0

    def __init__(self, opened: Opened) -> None:
        has_weights = opened.cut["has_weights"] if opened.cut else _has_weights(opened)
        super().__init__(opened.source, "LIBSVM", ["label", "weight"][: 1 + has_weights], named=True)
        self.weight = 1 if has_weights else None
        if has_weights and opened.options.label_weights is None:
            self.notes.append(
                "each row begins with label:weight; if that is a feature, give --no-label-weights"
            )
        self._opened = opened

    def cuts(self) -> list[Cut]:
        return self._opened.text.cuts(self._opened.first_line, has_weights=self.weight is not None)

    def blocks(self) -> Iterator[Block]:
        text = self._opened.text
        for lines in text.lines(limits.BLOCK_CHARACTERS, self._opened.first_line):
            if (block := _LibsvmBlock(self.source, lines, self.weight is not None)).rows:
                yield block
        self.notes += text.notes


open_part = LibsvmPart
