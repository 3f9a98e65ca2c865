"""Works out how a delimited file is laid out from its first lines: title, header, index, decimal mark."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from nestcore.errors import InputError
from nestcore.wording import counted, quoted
from nestdata.formats.blocks import Names, check_width, numbered
from nestdata.formats.dialect import (
    DelimitedRecord,
    choose_delimiter,
    first_records,
    has_single_quotes,
    is_number,
    ragged,
    usual_width,
)
from nestdata.limits import MAX_COLUMNS
from nestdata.options import QUOTES, DataOptions
from nestdata.spelling import folded, plain_number, read_number, resembles_number, split_unit

_SAMPLE_CELLS = 20_000
_ENOUGH_VOTES = 100
_EXCEL_HINT = re.compile(r'"?sep=([^\w"\n\x80-\U0010ffff])"?[,;\t]*\n', re.IGNORECASE)
_BARE_WORD = re.compile(r"\b(?!(?:NA|NaN|Inf|TRUE|FALSE)\b)[^\W\d]", re.IGNORECASE)
_FRACTION = re.compile(r"-?[0-9]*+\.0*+[1-9][0-9]*+(?:[eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class TextLayout:
    delimiter: str
    quote: str
    decimal: str | None
    names: list[str]
    """One for each cell of a row; "" where the header leaves it out."""
    named: bool
    first_line: int
    """Where the rows begin."""
    notes: list[str] = field(default_factory=list)
    null_words: list[str] = field(default_factory=list)
    """Outside quotes, these stand for an empty cell."""
    fractional: list[int] = field(default_factory=list)
    """Columns that show plain numbers with decimals, and so are no codes."""


def detect_layout(source: str, head: str, options: DataOptions, expected: Names) -> TextLayout:
    """`head` begins after the lines that the user skips."""
    line = 1 + (options.skip_rows or 0)
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(head):
        delimiter, head, line = delimiter or hint[1], head[hint.end() :], line + 1
    # Splitting a line of millions of cells only to refuse it would take long.
    for number, row in enumerate(head.split("\n"), line):
        if len(row) > 4 * MAX_COLUMNS:
            marks = max(map(row.count, "\x01\t;,|")) or row.count(" ") - row.count("  ") * 2
            if marks > 4 * MAX_COLUMNS:
                check_width(f"{source}, line {number},", marks + 1)
    delimiter, quote = _dialect(head, delimiter, options.quote)
    if quote == delimiter:
        raise InputError(f"{source}: --quote and --delimiter cannot be the same mark")
    notes = ["cells are in single quotes; if those are part of the text, give --quote double"]
    notes *= quote == "'" and not options.quote
    if not (records := first_records(head, delimiter, quote, line)):
        return TextLayout(delimiter, quote, None, [], False, line)
    width = usual_width(records)[0]
    check_width(source, width)
    records = records[: max(30, _SAMPLE_CELLS // width)]

    known = None if expected is None else {folded(name) for name in expected if not resembles_number(name)}
    start = 0 if options.skip_rows is not None else _table_start(source, records, width, known)
    top, body = records[start], records[start + 1 :]
    named = _is_header(source, top, body, known) if options.header is None else options.header
    if start:
        title = quoted(next(filter(None, records[0].cells)))
        notes.append(
            f"skipped {counted(top.line - line, 'line')} above the table, beginning with {title}; "
            "--skip-rows sets how many"
        )
    rows_text = head.split("\n", top.next_line - line)[-1]
    if named and _has_row_names(top, body, is_quoted=bool(quote) and rows_text.startswith(quote)):
        names = ["", *top.cells]
        notes.append("the header is one cell short, as R writes it, so the first column holds row names")
    elif named:
        names = _header_names(source, top, body)
    else:
        names, body = numbered(width), records[start:]
    decimal = options.decimal or _decimal_mark(source, body, delimiter)
    if not options.decimal and (grouped := _first_grouped(body, decimal)):
        notes.append(
            f"going by the other numbers, {quoted(grouped)} is {plain_number(grouped, decimal)}; "
            "--decimal sets the mark"
        )
    columns = list(zip(*(row.cells for row in body if len(row.cells) == len(names)), strict=True))
    words = ["\\N", "NA"] if _writes_na(rows_text if named else head, columns) else ["\\N"]
    return TextLayout(
        delimiter,
        quote,
        decimal,
        names,
        named,
        first_line=top.next_line if named else top.line if start or not options.predicting else line,
        notes=notes,
        null_words=[word for word in words if word not in options.not_missing],
        fractional=[at for at, cells in enumerate(columns) if decimal == "." and _is_fractional(cells)],
    )


def _dialect(head: str, delimiter: str | None, quote: str | None) -> tuple[str, str]:
    if quote:
        return delimiter or choose_delimiter(head, QUOTES[quote]), QUOTES[quote]
    if "'" in head and has_single_quotes(head, mark := delimiter or choose_delimiter(head, "'")):
        return mark, "'"
    return delimiter or choose_delimiter(head, '"'), '"'


def _is_fractional(cells: tuple[str, ...]) -> bool:
    return any(map(_FRACTION.fullmatch, cells[:20])) and not any(map(_is_word, cells[:4]))


def _writes_na(rows_text: str, columns: list[tuple[str, ...]]) -> bool:
    """Whether a bare NA is R's and no word, such as North America.

    It is where all words are in quotes, and where NA is the file's only way to leave out a number.
    """
    bare, strings = re.subn(r'"(?:[^"\\]++|\\.)*+"?', "", rows_text)
    if strings and not _BARE_WORD.search(bare):
        return True
    gappy = (cells for cells in columns if "NA" in cells)
    in_numbers = any(any(map(is_number, cells)) and not any(map(_is_word, cells)) for cells in gappy)
    return in_numbers and all(map(all, columns))


def _has_row_names(header: DelimitedRecord, body: list[DelimitedRecord], is_quoted: bool) -> bool:
    """As R's write.table writes them: all different, and without a cell in the header."""
    if not body or any(len(record.cells) != len(header.cells) + 1 for record in body[:20]):
        return False
    firsts = [record.cells[0] for record in body]
    if len(set(firsts)) < len(firsts) or not all(firsts) or not any(record.cells[-1] for record in body):
        return False
    if is_quoted or len(header.cells) < 2:
        return is_quoted
    if not all(re.fullmatch(r"[0-9]{1,18}", first) for first in firsts):
        return len(firsts) > 2 and all(map(_is_word, firsts))
    rising = all(int(before) < int(after) for before, after in pairwise(firsts))
    return rising and (len(firsts) > 9 or (int(firsts[-1]) == len(firsts) > 1))


def _is_word(text: str) -> bool:
    return not is_number(text) and read_number(text, None) is None


def _table_start(source: str, records: list[DelimitedRecord], width: int, known: Names) -> int:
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


def _is_comment(record: DelimitedRecord, below: list[DelimitedRecord], width: int) -> bool:
    """Not every line that begins with # is one: `#` is a column's name, and numpy.savetxt starts with it."""
    if len(record.cells) != width + (record.cells[0] == "#" and len(record.cells) > width):
        return True
    numbers = [any(map(is_number, other.cells)) for other in below[:20]]
    return any(numbers) and not numbers[0] and not any(map(is_number, record.cells))


def _is_header(source: str, top: DelimitedRecord, body: list[DelimitedRecord], known: Names) -> bool:
    counting = [cell for cell in top.cells if cell and not _is_word(cell)]
    if len(counting) >= 3 and counting == [str(number) for number in range(len(counting))]:
        return True  # as pandas names the columns of an array
    rows = [record.cells for record in body if len(record.cells) >= len(top.cells) - 1]
    rows = [row for row in rows if row != top.cells or any(map(is_number, row))]  # not the header again
    for at, cell in enumerate(top.cells):
        # A name that recurs below it is a value, such as a class called target.
        if known and cell and folded(cell) in known and not any(row[at : at + 1] == [cell] for row in rows):
            return True
    if not rows:
        return known is not None and not any(map(is_number, top.cells))
    words = numbers = recurring = 0
    for cell, *below in zip(top.cells, *rows, strict=False):
        numeric, wordy = sum(map(is_number, below[:20])), sum(map(_is_word, below[:20]))
        if numeric > wordy or (not wordy and is_number(cell)):
            words += _is_word(cell)
            numbers += is_number(cell)
        elif cell:
            recurring += cell in below
    if words and words < numbers + recurring:
        raise InputError(
            f"{source}, line {top.line}: cannot tell whether this is a header or a row, as it mixes words "
            "and numbers above columns of numbers; give --header or --no-header"
        )
    return words > 0 or (known is not None and numbers + recurring == 0)


def _header_names(source: str, header: DelimitedRecord, body: list[DelimitedRecord]) -> list[str]:
    """A delimiter that ends only the header, or only the rows, is forgiven."""
    names = list(header.cells)
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    width = usual_width(body)[0] if body else len(names)
    if len(names) == width + 1 and not names[-1]:
        return names[:-1]
    if len(names) == width + 1 and names[0] == "#" and not any(map(_is_word, body[0].cells)):
        return names[1:]
    if len(names) == width - 1 and not any(record.cells[-1] for record in body):
        return [*names, ""]
    if len(names) != width and not any(len(record.cells) == len(names) for record in body):
        raise ragged(source, header, width)
    return names


def _first_grouped(body: list[DelimitedRecord], decimal: str | None) -> str | None:
    """A number whose only mark is taken to group thousands."""
    if decimal is None:
        return None
    other = "," if decimal == "." else "."
    cells = (cell for record in body for cell in record.cells if other in cell)
    return next((cell for cell in cells if plain_number(cell, ".") and plain_number(cell, ",")), None)


def _decimal_mark(source: str, body: list[DelimitedRecord], delimiter: str) -> str | None:
    """Numbers that only one mark can explain decide. `1,234` and `1.234` alone decide nothing."""
    votes: Counter[str] = Counter()
    doubtful = None
    for record in body:
        for cell in record.cells:
            if "." in cell or "," in cell:
                number, unit = split_unit(cell)
                marks = [mark for mark in ".," if plain_number(number, mark)]
                if len(marks) == 1 or (marks and unit in ("$", "£") and delimiter != ";"):
                    votes[marks[0]] += 1
                elif marks and not doubtful:
                    doubtful = record.line, number
        if len(votes) == 1 and votes.total() > _ENOUGH_VOTES:
            break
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
