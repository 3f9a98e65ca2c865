"""CSV and its relatives. pyarrow parses; this module hands it whole records and knows their line numbers."""

import re
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from nestcore.errors import InputError
from nestcore.wording import counted
from nestdata import limits
from nestdata.formats.arrow_block import ArrowBlock
from nestdata.formats.blocks import Block, Cells, Cut, CutError, Part, is_index_name, numbered
from nestdata.formats.dialect import DELIMITERS, DelimitedRecord, is_number, ragged, split_records
from nestdata.formats.layout import TextLayout, detect_layout
from nestdata.formats.opened import Opened
from nestdata.formats.text import Lines

_CACHED_BYTES = 2**20
_ESCAPES_NOTE = "a backslash before a quote makes it part of the cell; --quote double turns that off"


def recognises(opened: Opened) -> bool:
    """Any text that is nothing else."""
    return True


class _Patterns:
    def __init__(self, layout: TextLayout, keeps_blank_rows: bool) -> None:
        mark, width = re.escape(layout.delimiter).encode(), len(layout.names)

        def compiled(pattern: bytes) -> re.Pattern[bytes]:
            return re.compile(pattern.replace(b"Q", layout.quote.encode() or rb"\0").replace(b"D", mark))

        # Q is the quote and D the delimiter.
        quoted, quoted_in_line = rb"Q(?:[^Q]++|QQ)*+Q", rb"Q(?:[^Q\n]++|QQ)*+Q"
        # A quote opens a field only at its start; elsewhere, as in 5" disk, it is an ordinary character.
        opening, others = rb"(?<![^D\n])", rb"[^Q\n]++|(?<=[^D\n])Q"
        self.single_lines = compiled(rb"(?:(?:%b|%b%b)*+\n)*+" % (others, opening, quoted_in_line))
        cell = rb"%b(?:%b(?= *[D\n])|%b)" % (opening, quoted, quoted_in_line)
        self.record = compiled(rb"(?:%b|%b)*+\n" % (others, cell))
        self.escaped = compiled(rb"%b(?:%b|(Q(?:[^Q\\\n]++|\\.)*+Q))(?=[D\n])" % (opening, quoted_in_line))
        # In a table of one column, "" is how a row with a missing value is written.
        blank = rb"(?:[ \tD]|\xc2\xa0%b)++(?=\n)" % (b"|QQ" if width > 1 else b"")
        whole_row = rb"(?!(?:[^D\n]*+D){%d}[^D\n]*+\n)" % max(0, width - 1)
        self.blank_line = compiled(rb"\n" + whole_row * keeps_blank_rows + blank)
        if layout.delimiter == " ":
            self.padding = compiled(rb"(%b)|(?<![^ \n]) +| ++(?=\n)" % quoted)
        else:
            self.padding = compiled(rb"%b(?:(%b)| ++(?=Q))" % (opening, quoted))


class DelimitedPart(Part):
    def __init__(self, opened: Opened) -> None:
        if opened.cut:
            layout = TextLayout(**{"names": opened.first and opened.first.names, **opened.cut["layout"]})
        else:
            layout = detect_layout(opened.source, opened.head, opened.options, opened.expected)
        traits = [f"separated by {DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}"]
        traits += ["decimal commas"] * (layout.decimal == ",") + ["no header"] * (not layout.named)
        names = [name or spare for name, spare in zip(layout.names, numbered(len(layout.names)), strict=True)]
        super().__init__(opened.source, f"text {', '.join(traits)}", names, layout.named)
        self.decimal = layout.decimal
        self.notes += layout.notes
        nameless = [not name or bool(re.fullmatch(r"Unnamed: [\d.]+", name)) for name in layout.names]
        leading = [*nameless, False].index(False)
        self.row_names = [at for at, name in enumerate(layout.names) if at < leading or is_index_name(name)]
        self.layout = layout
        self.typed = set(layout.fractional)
        """Columns that pyarrow turns into numbers at once. The others stay text until they are asked for."""
        self._opened = opened
        self._patterns = _Patterns(layout, opened.options.predicting)
        self._keeps_empty_lines = opened.options.predicting and len(names) == 1
        self._blank_rows = 0

    def cuts(self) -> list[Cut]:
        layout, first = asdict(self.layout), self._opened.first
        if first and first.names == self.layout.names:
            del layout["names"]
        head = self._standard(self._opened.head.encode())
        if self.is_empty or self._single_lines(head, 0) < len(head):
            return []
        return self._opened.text.cuts(self.layout.first_line, layout=layout)

    def blocks(self) -> Iterator[Block]:
        if self.is_empty:
            return
        for lines in self._whole_records():
            batch = self._parse_typed(lines)
            # A column of numbers without a gap shows that no row is blank, which saves a search.
            if not batch or all(batch.column(at).null_count for at in self.typed):
                data, blanks = self._patterns.blank_line.subn(b"\n", b"\n" + lines.data)
                self._blank_rows += blanks
                if blanks or not batch:
                    lines = lines.holding(data[1:])
                    if not (batch := self._parse_typed(lines)):
                        self.typed = set()
                        batch = self.parse_text(lines)
            if batch:
                yield _DelimitedBlock(self, lines, batch)
        self.notes += self._opened.text.notes
        if self._blank_rows:
            self.notes.append(f"skipped {counted(self._blank_rows, 'row')} without any value")

    def _parse(self, lines: Lines, typed: set[int]) -> Any:
        """A record batch, or None if there are no rows."""
        layout, keys = self.layout, [str(position) for position in range(len(self.names))]
        # Steps that fit the processor's cache are a fifth faster. A record must not be longer than one.
        step, has_quotes = _CACHED_BYTES, self._has_quotes(lines.data)
        starts = range(0, len(lines.data), step // 4)
        if has_quotes or any(lines.data.find(b"\n", at, at + step // 4) < 0 for at in starts):
            step = len(lines.data) + 1
        table = pyarrow.csv.read_csv(
            pa.BufferReader(lines.data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=step, column_names=keys),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char=layout.quote if has_quotes else False,
                newlines_in_values=has_quotes,
                ignore_empty_lines=not self._keeps_empty_lines,
            ),
            pyarrow.csv.ConvertOptions(
                column_types={
                    key: pa.float64() if at in typed else pa.string() for at, key in enumerate(keys)
                },
                null_values=["", *layout.null_words],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        return table.combine_chunks().to_batches()[0] if table.num_rows else None

    def _parse_typed(self, lines: Lines) -> Any:
        """None if a typed column holds more than plain numbers."""
        try:
            return self._parse(lines, self.typed) if self.typed else None
        except pa.ArrowInvalid:
            return None

    def parse_text(self, lines: Lines) -> Any:
        try:
            return self._parse(lines, set())
        except pa.ArrowInvalid as error:
            for record in self.records(lines):
                if len(record.cells) != len(self.names):
                    raise ragged(self.source, record, len(self.names)) from None
            raise InputError(
                f"{self.source}, from line {lines.number_at()}: {error}; check --delimiter"
            ) from None

    def records(self, lines: Lines) -> Iterator[DelimitedRecord]:
        """One for each row that pyarrow makes of these lines."""
        records = split_records(
            lines.data.decode(), self.layout.delimiter, self.layout.quote, lines.number_at()
        )
        return (record for record in records if record.cells or self._keeps_empty_lines)

    def _has_quotes(self, data: bytes) -> bool:
        return bool(self.layout.quote) and self.layout.quote.encode() in data

    def _standard(self, data: bytes) -> bytes:
        """As pyarrow needs it: no spaces before quotes, and a quote in a cell doubled."""
        if self._has_quotes(data) and b"\\" in data and not self._opened.options.quote:
            data = self._patterns.escaped.sub(self._unescaped, data)
        if self.layout.delimiter == " " or (
            self._has_quotes(data) and b" " + self.layout.quote.encode() in data
        ):
            return self._patterns.padding.sub(rb"\1", data)
        return data

    def _unescaped(self, cell: re.Match[bytes]) -> bytes:
        """Spark and R put a backslash before a quote. A cell that is valid as it stands is left alone."""
        if not cell[1]:
            return cell[0]
        if _ESCAPES_NOTE not in self.notes:
            self.notes.append(_ESCAPES_NOTE)
        quote = self.layout.quote.encode()
        return quote.join(
            [b"", re.sub(rb"\\([\\%b])" % quote, rb"\1", cell[1][1:-1]).replace(quote, quote * 2), b""]
        )

    def _single_lines(self, data: bytes, start: int) -> int:
        """Where the run of records that are one line each ends."""
        match = self._patterns.single_lines.match(data, start) if self._has_quotes(data) else None
        return match.end() if match else len(data)

    def _whole_records(self) -> Iterator[Lines]:
        """Runs of lines that end outside quotes. Every line keeps its number."""
        unclosed: Lines | None = None
        for lines in self._opened.text.lines(limits.BLOCK_CHARACTERS, self.layout.first_line):
            if unclosed:
                lines = unclosed.holding(unclosed.data + lines.data)
            lines = lines.holding(data := self._standard(lines.data))
            end = self._single_lines(data, 0)
            while record := self._patterns.record.match(data, end):
                self._refuse_stray_quotes(lines, end, record[0].decode())
                end = self._single_lines(data, record.end())
            unclosed = lines.after(end) if end < len(data) else None
            if end:
                yield lines.holding(data[:end])
            if len(data) - end > limits.MAX_LINE_CHARACTERS:
                break
        if unclosed and self._opened.cut and not self._opened.cut["is_last"]:
            raise CutError(self.source)
        if unclosed:
            raise InputError(
                f"{self.source}, line {unclosed.number_at()}: a quote opens a cell and is never closed; "
                f"close it and write a quote in a cell as {self.layout.quote * 2}, or give --quote none"
            )

    def _refuse_stray_quotes(self, lines: Lines, offset: int, record: str) -> None:
        """Two stray quotes pair up, and make one cell of all the rows between them."""
        if self._opened.options.quote:
            return
        delimiter, quote = self.layout.delimiter, self.layout.quote
        rows = [row.cells for row in split_records(record, delimiter, "", 1) if row.cells]
        shapes = [
            [is_number(cell.strip(quote)) for cell in row] for row in rows if len(row) == len(self.names)
        ]
        # Free text with a delimiter here and there has no numbers where the first line has them.
        alike = [shape for shape in shapes if not any(shapes[0]) or any(map(min, shape, shapes[0]))]
        if len(self.names) > 1 and len(rows[0]) == len(self.names) and len(alike) > max(1, len(rows) / 2):
            first = lines.number_at(offset)
            raise InputError(
                f"{self.source}: a quote on line {first} and one on line {first + record.count(chr(10)) - 1} "
                "enclose what look like rows; give --quote none if they are ordinary characters, or "
                "--quote double if all that is one cell"
            )


class _DelimitedBlock(ArrowBlock):
    def __init__(self, part: DelimitedPart, lines: Lines, batch: Any) -> None:
        super().__init__(batch, part.decimal)
        self._part = part
        self._lines = lines

    def place(self, row: int) -> str:
        record = next(islice(self._part.records(self._lines), row, None), None)
        return f"{self._part.source}, line {record.line if record else self._lines.number_at()}"

    def cells(self, position: int) -> Cells:
        part = self._part
        part.typed.discard(position)
        if self._batch.column(position).type != pa.string():  # its spelling is wanted after all
            self._batch = part.parse_text(self._lines)
        if self._batch.column(position).null_count:
            part.null_words.update(
                word for word in part.layout.null_words if word.encode() in self._lines.data
            )
        return super().cells(position)


open_part = DelimitedPart
