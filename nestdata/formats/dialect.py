"""How the lines of a delimited file split into cells: its delimiter and its quotes."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from nestcore.errors import InputError
from nestcore.wording import counted
from nestdata.limits import MAX_LINE_CHARACTERS
from nestdata.spelling import BOOLEANS, resembles_number, tidy

DELIMITERS = {"\x01": "Ctrl-A", "\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE_RECORDS = 400


@dataclass(frozen=True)
class DelimitedRecord:
    line: int
    next_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def split_records(text: str, delimiter: str, quote: str, first_line: int) -> Iterator[DelimitedRecord]:
    """Split as pyarrow will, but slowly and with line numbers. An empty line has no cells."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_CHARACTERS))
    lines = io.StringIO(text)
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if delimiter == " " else lines,
        delimiter=delimiter,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        skipinitialspace=True,
    )
    line, tidied = first_line, str.strip if text.isascii() else tidy
    for cells in reader:
        yield DelimitedRecord(line, first_line + reader.line_num, list(map(tidied, cells)))
        line = first_line + reader.line_num


def first_records(head: str, delimiter: str, quote: str, first_line: int) -> list[DelimitedRecord]:
    """Those without any value are left out."""
    records = (record for record in split_records(head, delimiter, quote, first_line) if record.filled)
    return list(islice(records, _SAMPLE_RECORDS))


def ragged(source: str, record: DelimitedRecord, width: int) -> InputError:
    return InputError(
        f"{source}, line {record.line}: {counted(len(record.cells), 'cell')} where other lines have {width}; "
        "repair the line, or settle the layout with --delimiter, --quote or --skip-rows"
    )


def is_number(text: str) -> bool:
    return resembles_number(text) or text.lower() in BOOLEANS


def usual_width(records: list[DelimitedRecord]) -> tuple[int, int]:
    """The most common number of cells, and how many records have it."""
    widths = Counter(len(record.cells) for record in records if not record.cells[0].startswith("#"))
    return max(widths.items(), key=lambda entry: (entry[1], entry[0]), default=(len(records[-1].cells), 0))


def choose_delimiter(head: str, quote: str) -> str:
    """The one that splits most lines alike. Commas lose a tie, as they also occur in numbers."""
    best, best_count = ",", 0
    bare = (
        re.sub(rf"(?<![^\s,;|]){quote}(?:[^{quote}\n]++|{quote * 2})*+{quote}", "", head) if quote else head
    )
    for delimiter in DELIMITERS:
        if delimiter not in bare or (delimiter == " " and best_count):
            continue
        records = first_records(head, delimiter, quote, 1)
        split = [record for record in records if len(record.cells) > 1]
        if not any(record.filled > 1 for record in split):
            continue
        if len(split) < len(records) / 2 and len(records[-1].cells) == 1:
            continue
        if delimiter == "\t" and all(cell.endswith((",", ";")) for cell in split[-1].cells[:-1]):
            continue  # tabs that only line the columns up
        count = usual_width(split)[1]
        if delimiter == " " and not any(map(is_number, split[-1].cells)):
            continue  # one column of phrases
        if count > best_count:
            best, best_count = delimiter, count
    return best


def has_single_quotes(head: str, delimiter: str) -> bool:
    """Whether every cell that begins with ' also ends with one, and none is in double quotes."""
    if "'" not in head or delimiter == "'":
        return False
    mark = re.escape(delimiter)
    start = rf"(?<![^{mark}\n])" + ("" if delimiter == " " else " *+")
    others, count = re.subn(rf"{start}'(?:[^'\n]++|'')*+'(?= *[{mark}\n])", "", head)
    return count > 0 and not re.search(rf"""{start}['"]""", others)
