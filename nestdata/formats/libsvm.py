"""LIBSVM files. scikit-learn parses the features; the label is taken off first, to keep its spelling."""

import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.encoding.spelling import tidy
from nestdata.formats.blocks import Block, Cells, Part
from nestdata.formats.text import TextFile

_ROW = re.compile(r"(?:[^\s:;]++\s++)?(?:qid|-?\d++):[^\s,;:]++(?:\s++[^\s:]++:.*)?")
_LABEL_ALONE = re.compile(r"[^\s,;|:]+")
_SEVERAL_LABELS = re.compile(r"\d+(?:,\d+)+")


def looks_like_libsvm(head: str) -> bool:
    lines = [line for raw in head.split("\n", 200)[:200] if (line := raw.partition("#")[0].strip())]
    telling = [line for line in lines if not _LABEL_ALONE.fullmatch(line)]
    rows = [bool(_ROW.fullmatch(line)) for line in telling]
    # A table with a column of times, such as 12:30, differs in having a header or a single pair.
    return any(rows) and (all(rows) or (rows[0] and 2 * sum(rows) >= len(rows)) or _many_pairs(telling))


def _many_pairs(lines: list[str]) -> bool:
    return 2 * sum(line.count(":") > 2 and bool(_ROW.fullmatch(line)) for line in lines) >= len(lines)


def _parse(rows: Sequence[bytes]) -> Matrix:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(io.BytesIO(b"0 " + b"\n0 ".join(rows)), zero_based=True)[0]


def _fault(row: bytes) -> str | None:
    """Why scikit-learn refuses this row, or why we do."""
    previous = -1
    for position, pair in enumerate(row.decode().split()):
        index, _, value = pair.partition(":")
        if position == 0 and index == "qid":
            continue
        try:
            number, _ = int(index), float(value)
        except ValueError:
            return f"{quoted(pair)} is not index:value, as in 3:0.5; repair it, or give --format csv"
        if not 0 <= number <= limits.MAX_FEATURES:
            return f"index {quoted(index)} is outside the limits, 0 to {limits.MAX_FEATURES:,}; renumber it"
        if number <= previous:
            return f"index {number} follows {previous}; sort the indices of each row and list each once"
        previous = number
    return None


class _LibsvmBlock(Block):
    def __init__(self, source: str, first_line: int, piece: bytes) -> None:
        self._source = source
        self._lines: list[int] = []
        self._labels: list[bytes] = []
        rows = []
        for line, raw in enumerate(piece.split(b"\n"), first_line):
            if not (row := raw.partition(b"#")[0].strip()):
                continue
            label, *rest = row.split(None, 1)
            labelled = b":" not in label
            self._lines.append(line)
            self._labels.append(label if labelled else b"")
            rows.append(b"".join(rest) if labelled else row)
        self.rows = len(rows)
        if rows:
            self.sparse = self._features(rows)

    def _features(self, rows: list[bytes]) -> Matrix:
        try:
            matrix = _parse(rows)
            if matrix.shape[1] <= limits.MAX_FEATURES + 1:
                return matrix
            reason = "too many features"
        except (ValueError, OverflowError) as error:
            reason = str(error)
        for index, row in enumerate(rows):
            if fault := _fault(row):
                raise InputError(f"{self.place(index)}: {fault}")
        raise InputError(f"{self.place(0)} or later: not valid LIBSVM ({reason})")

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        return np.empty((self.rows, len(positions))), list(range(len(positions)))

    def cells(self, position: int) -> Cells:
        distinct: dict[bytes, int] = {}
        codes = np.array([distinct.setdefault(label, len(distinct)) for label in self._labels])
        cells = Cells([tidy(label.decode()) for label in distinct], codes)
        if several := [code for code, text in enumerate(cells.texts) if _SEVERAL_LABELS.fullmatch(text)]:
            row, text = cells.first_row(several)
            raise InputError(f"{self.place(row)}: {quoted(text)} is several labels; give each row one")
        return cells

    def place(self, row: int) -> str:
        return f"{self._source}, line {self._lines[row]}"


class LibsvmPart(Part):
    indexed = True
    label = 0

    def __init__(self, text: TextFile, skip_rows: int) -> None:
        super().__init__(text.source, "LIBSVM", ["label"], named=True)
        self._text = text
        self._first_line = skip_rows + 1

    def blocks(self) -> Iterator[Block]:
        for line, piece in self._text.pieces(limits.BLOCK_CHARACTERS, self._first_line):
            block = _LibsvmBlock(self.source, line, piece.replace("\xa0".encode(), b" "))
            if block.rows:
                yield block
        self.notes = self._text.notes
