"""Works out how a delimited file is laid out from its first lines: delimiter, title, header, decimal mark."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from nestcore.errors import InputError
from nestcore.wording import counted, quoted
from nestdata.encoding.columns import folded
from nestdata.encoding.spelling import BOOLEANS, plain_number, read_number, resembles_number, tidy
from nestdata.formats.blocks import Names, check_width, numbered
from nestdata.limits import MAX_COLUMNS, MAX_LINE_CHARACTERS
from nestdata.options import DataOptions

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE_RECORDS = 400
_SAMPLE_CELLS = 20_000
_EXCEL_HINT = re.compile(r'"?sep=([^\w"\n])"?[,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Record:
    line: int
    next_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str | None
    names: list[str]
    """One for each cell of a row; "" where the header leaves it out."""
    named: bool
    first_line: int
    """Where the rows begin."""
    notes: list[str]


def split_records(text: str, delimiter: str, first_line: int, most: int | None = None) -> list[Record]:
    """Split as pyarrow will, but slowly and with line numbers. Empty records are left out."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_CHARACTERS))
    lines = io.StringIO(text)
    trimmed = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    records, line = [], first_line
    for cells in islice(reader, most):
        record = Record(line, first_line + reader.line_num, [tidy(cell) for cell in cells])
        if record.filled:
            records.append(record)
        line = record.next_line
    return records


def ragged(source: str, record: Record, width: int) -> InputError:
    return InputError(
        f"{source}, line {record.line}: {counted(len(record.cells), 'cell')} where other lines have {width}; "
        "repair the line, or settle the layout with --delimiter or --skip-rows"
    )


def detect_layout(source: str, head: str, options: DataOptions, expected: Names) -> Layout:
    """`head` begins after the lines that the user skips."""
    line = 1 + (options.skip_rows or 0)
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(head):
        delimiter, head, line = delimiter or hint[1], head[hint.end() :], line + 1
    # Splitting a line of millions of cells only to refuse it would take long.
    for number, row in enumerate(head.split("\n"), line):
        if (marks := max(map(row.count, "\t;,|"))) > 4 * MAX_COLUMNS:
            check_width(f"{source}, line {number},", marks + 1)
    delimiter = delimiter or _choose_delimiter(head)
    records = split_records(head, delimiter, line, _SAMPLE_RECORDS)
    if not records:
        return Layout(delimiter, None, [], False, line, [])
    width = _usual_width(records)[0]
    check_width(source, width)
    records = records[: max(30, _SAMPLE_CELLS // width)]

    known = None if expected is None else {folded(name) for name in expected if not resembles_number(name)}
    start = 0 if options.skip_rows is not None else _table_start(source, records, width, known)
    top, body = records[start], records[start + 1 :]
    named = _is_header(source, top, body, known) if options.header is None else options.header
    notes = []
    if start:
        title = quoted(next(filter(None, records[0].cells)))
        notes.append(f"skipped {counted(top.line - line, 'line')} above the table, beginning with {title}")
    if named:
        names = _header_names(source, top, body)
    else:
        names, body = numbered(width), records[start:]
    decimal = options.decimal or _decimal_mark(source, body, delimiter)
    if not options.decimal and (grouped := _first_grouped(body, decimal)):
        notes.append(f"going by the other numbers, {quoted(grouped)} is {plain_number(grouped, decimal)}")
    return Layout(delimiter, decimal, names, named, top.next_line if named else top.line, notes)


def _usual_width(records: list[Record]) -> tuple[int, int]:
    """The most common number of cells, and how many records have it."""
    widths = Counter(len(record.cells) for record in records if not record.cells[0].startswith("#"))
    return max(widths.items(), key=lambda entry: (entry[1], entry[0]), default=(len(records[-1].cells), 0))


def _choose_delimiter(head: str) -> str:
    """The one that splits most lines alike. Commas lose a tie, as they also occur in numbers."""
    best, best_count = ",", 0
    for delimiter in DELIMITERS:
        if delimiter not in head or (delimiter == " " and best_count):
            continue
        records = split_records(head, delimiter, 1, _SAMPLE_RECORDS)
        split = [record for record in records if len(record.cells) > 1]
        if not any(record.filled > 1 for record in split):
            continue
        if len(split) < len(records) / 2 and len(records[-1].cells) == 1:
            continue
        if delimiter == "\t" and all(cell.endswith((",", ";")) for cell in split[-1].cells[:-1]):
            continue  # tabs that only line the columns up
        count = _usual_width(split)[1]
        if delimiter == " " and not any(map(_is_number, split[-1].cells)):
            continue  # one column of phrases
        if count > best_count:
            best, best_count = delimiter, count
    return best


def _is_number(text: str) -> bool:
    return resembles_number(text) or text.lower() in BOOLEANS


def _is_word(text: str) -> bool:
    return not _is_number(text) and read_number(text, None) is None


def _table_start(source: str, records: list[Record], width: int, known: Names) -> int:
    """Skip a title. Lines that could be data or a damaged header are never skipped."""
    used = max(record.filled for record in records)
    for index, record in enumerate(records):
        if abs(len(record.cells) - width) > 1 or record.filled <= used / 2:
            continue
        if len(record.cells) != width and record.filled < used:
            continue
        if record.cells[0].startswith("#") and _is_comment(record, records[index + 1 :], width):
            continue
        if index == 0 or _is_header(source, record, records[index + 1 :], known):
            return index
        break
    comments = 0
    while comments < len(records) - 1 and records[comments].cells[0].startswith("#"):
        comments += 1
    first = records[comments]
    stands_alone = len(first.cells) == 1 < width and comments + 1 < len(records)
    # Above two cells, a phrase may be the name of a single column with decimal commas.
    is_phrase = " " in first.cells[0] and width > 2
    if stands_alone and (is_phrase or records[comments + 1].line > first.next_line):
        return comments + 1
    return comments


def _is_comment(record: Record, below: list[Record], width: int) -> bool:
    """Not every line that begins with # is one: `#` is a column's name, and numpy.savetxt starts with it."""
    if len(record.cells) != width + (record.cells[0] == "#" and len(record.cells) > width):
        return True
    numbers = [any(map(_is_number, other.cells)) for other in below[:20]]
    return any(numbers) and not numbers[0] and not any(map(_is_number, record.cells))


def _is_header(source: str, top: Record, body: list[Record], known: Names) -> bool:
    if known and any(folded(cell) in known for cell in top.cells if cell):
        return True
    counting = [cell for cell in top.cells if cell and not _is_word(cell)]
    if len(counting) >= 3 and counting == [str(number) for number in range(len(counting))]:
        return True  # as pandas names the columns of an array
    rows = [record.cells for record in body if len(record.cells) >= len(top.cells) - 1]
    if not rows:
        return known is not None and not any(map(_is_number, top.cells))
    words = numbers = recurring = 0
    for cell, *below in zip(top.cells, *rows, strict=False):
        numeric, wordy = sum(map(_is_number, below[:20])), sum(map(_is_word, below[:20]))
        if numeric > wordy or (not wordy and _is_number(cell)):
            words += _is_word(cell)
            numbers += _is_number(cell)
        elif cell:
            recurring += cell in below
    if words and words < numbers + recurring:
        raise InputError(
            f"{source}, line {top.line}: cannot tell whether this is a header or a row, as it mixes words "
            "and numbers above columns of numbers; give --header or --no-header"
        )
    return words > 0 or (known is not None and numbers + recurring == 0)


def _header_names(source: str, header: Record, body: list[Record]) -> list[str]:
    """A delimiter that ends only the header, or only the rows, is forgiven."""
    names = list(header.cells)
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    width = _usual_width(body)[0] if body else len(names)
    if len(names) == width + 1 and not names[-1]:
        return names[:-1]
    if len(names) == width + 1 and names[0] == "#" and not any(map(_is_word, body[0].cells)):
        return names[1:]
    if len(names) == width - 1 and not any(record.cells[-1] for record in body):
        return [*names, ""]
    if len(names) != width and not any(len(record.cells) == len(names) for record in body):
        raise ragged(source, header, width)
    return names


def _first_grouped(body: list[Record], decimal: str | None) -> str | None:
    """A number whose only mark is taken to group thousands."""
    if decimal is None:
        return None
    other = "," if decimal == "." else "."
    cells = (cell for record in body for cell in record.cells if other in cell)
    return next((cell for cell in cells if plain_number(cell, ".") and plain_number(cell, ",")), None)


def _decimal_mark(source: str, body: list[Record], delimiter: str) -> str | None:
    """Numbers that only one mark can explain decide. `1,234` and `1.234` alone decide nothing."""
    votes: Counter[str] = Counter()
    doubtful = None
    for record in body:
        for cell in record.cells:
            if "." in cell or "," in cell:
                marks = [mark for mark in ".," if plain_number(cell, mark)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and not doubtful:
                    doubtful = record.line, cell
    if votes:
        return "," if votes[","] > votes["."] else "."
    if doubtful and delimiter == ";":
        line, cell = doubtful
        low, high = sorted((float(plain_number(cell, mark) or math.nan) for mark in ".,"), key=abs)
        raise InputError(
            f"{source}, line {line}: {quoted(cell)} can mean {low:g} or {high:g}; "
            "give the decimal mark with --decimal . or --decimal ,"
        )
    return None
