"""JSON Lines: an object on each line. The keys of objects within it become columns such as user.age."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import timedelta
from itertools import islice
from typing import Any

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.formats.blocks import Block, Cells, Cut, Part, cells_of, check_width, is_index_name, not_plain
from nestdata.formats.opened import Opened
from nestdata.formats.text import Lines
from nestdata.spelling import tidy
from nestdata.times import read_duration

SAMPLE_BYTES = 2**22
"""Writers leave out keys without a value, so the columns are those of many lines."""
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')


def recognises(opened: Opened) -> bool:
    return bool(re.match(r'\s*\{\s*["}]', opened.head))


def _check_size(line: bytes) -> None:
    """Before parsing, which needs many times the memory of the text."""
    if line.count(b"[") + line.count(b"{") <= limits.MAX_JSON_DEPTH and len(line) < 2 * limits.MAX_COLUMNS:
        return
    bare, depth = _STRING.sub(b"", line), 0
    if bare.count(b",") >= limits.MAX_COLUMNS:
        raise ValueError(f"more than the limit of {limits.MAX_COLUMNS:,} values; write one row on each line")
    for bracket in re.finditer(rb"([\[{])|[\]}]", bare):
        depth += 1 if bracket[1] else -1
        if depth > limits.MAX_JSON_DEPTH:
            raise ValueError(f"nested deeper than the limit of {limits.MAX_JSON_DEPTH} levels; flatten it")
        if depth < 0:
            return


def _flattened(row: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if type(value) is dict:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _row(line: bytes) -> dict[str, Any]:
    _check_size(line)
    try:
        row = json.loads(line.decode())
        if b"\\u" in line:
            json.dumps(row, ensure_ascii=False).encode()  # half of a surrogate pair is no text
    except ValueError as error:
        reason = getattr(error, "msg", "a value is not valid")
        raise ValueError(f"not valid JSON ({reason}); write one whole object on each line") from None
    if type(row) is not dict:
        raise ValueError("not a JSON object; write one object on each line")
    return dict(_flattened(row)) if line.count(b"{") > 1 else row


def _rows(source: str, lines: Lines) -> Iterator[tuple[int, dict[str, Any]]]:
    """With the position of each among the lines."""
    for at, line in enumerate(lines.data.split(b"\n")):
        if line.strip():
            try:
                yield at, _row(line)
            except ValueError as error:
                raise InputError(f"{source}, line {lines.number_at() + at}: {error}") from None


def _is_duration(value: Any) -> bool:
    """JSON has no such type, so writers use a string of ISO 8601."""
    return type(value) is str and value.startswith(("P", "-P")) and read_duration(value) is not None


def _as_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return str(value).lower() if type(value) is bool else str(value)


class _JsonBlock(Block):
    def __init__(
        self, part: "JsonLinesPart", lines: Lines, rows: Sequence[tuple[int, dict[str, Any]]]
    ) -> None:
        self.rows = len(rows)
        self._part = part
        self._lines = lines
        self._rows = rows

    def _column(self, position: int) -> list[Any]:
        key = self._part.keys[position]
        return [row.get(key) for _, row in self._rows]

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        out, unread = self.blank(len(positions)), []
        for index, position in enumerate(positions):
            values = self._column(position)
            try:
                if set(map(type, values)) <= {int, float, type(None)}:
                    out[:, index] = values
                    continue
            except OverflowError:
                pass
            unread.append(index)
        return out, unread

    def cells(self, position: int) -> Cells:
        values = self._column(position)
        if list in set(map(type, values)):
            raise not_plain(self._part.source, self._part.names[position], "a list")
        return cells_of(map(_as_text, values))

    def place(self, row: int) -> str:
        return f"{self._part.source}, line {self._lines.number_at() + self._rows[row][0]}"


class JsonLinesPart(Part):
    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self._strings: dict[str, bool] = dict(opened.cut["strings"]) if opened.cut else self._sample()
        if opened.first and opened.first.named and self._strings:
            own = set(map(tidy, [*self._strings, *opened.partition]))
            self._strings |= {name: False for name in opened.first.names if name not in own}
        self.keys = list(self._strings)
        super().__init__(opened.source, "JSON Lines", [tidy(key) for key in self.keys], named=True)
        self.row_names = [at for at, name in enumerate(self.names) if is_index_name(name)]
        self.text = [at for at, key in enumerate(self.keys) if self._strings[key]]

    def _sample(self) -> dict[str, bool]:
        """For each key of the first lines, whether its values are strings."""
        source, rows = self._opened.source, 0
        types: dict[str, set[type]] = {}
        with closing(self._opened.text.lines(SAMPLE_BYTES, self._opened.first_line)) as runs:
            for lines in islice(runs, 2):  # the last line of a short file may come apart from the others
                for _, row in _rows(source, lines):
                    for key, value in row.items():
                        types.setdefault(key, set()).add(timedelta if _is_duration(value) else type(value))
                    check_width(source, len(types))
                    rows += 1
                if len(lines.data) > SAMPLE_BYTES // 2:
                    break
        is_whole_table = (re.search(r"\.\d+$", key) or list in found for key, found in types.items())
        if rows == 1 and types and all(is_whole_table):
            raise InputError(
                f"{source} is JSON, but not JSON Lines; in pandas, use to_json(orient='records', lines=True)"
            )
        # A null in the place of an object is no column.
        objects = {key[: dot.start()] for key in types for dot in re.finditer(r"\.", key[:256])}
        kinds = {key: found - {type(None)} for key, found in types.items()}
        return {
            key: found - {timedelta} == {str} for key, found in kinds.items() if found or key not in objects
        }

    def cuts(self) -> list[Cut]:
        return self._opened.text.cuts(self._opened.first_line, strings=[*map(list, self._strings.items())])

    def blocks(self) -> Iterator[Block]:
        text, known = self._opened.text, set(self.keys)
        step = max(1, limits.BLOCK_CELLS // max(1, len(known)))
        for lines in text.lines(limits.BLOCK_CHARACTERS // 4, self._opened.first_line):
            rows = list(_rows(self.source, lines))
            for at, row in rows:
                if not known.issuperset(row) and (
                    new := [k for k in row if k not in known and row[k] is not None]
                ):
                    raise InputError(
                        f"{self.source}, line {lines.number_at() + at}: the key {quoted(new[0])} is in "
                        "none of the first lines, which give the columns; add it to the first line, as null"
                    )
            for start in range(0, len(rows), step):
                yield _JsonBlock(self, lines, rows[start : start + step])
        self.notes += text.notes


open_part = JsonLinesPart
