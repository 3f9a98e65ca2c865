"""CSV and its relatives. pyarrow parses; this module hands it whole records and knows their line numbers."""

import re
from collections.abc import Iterator
from functools import partial

import pyarrow as pa
import pyarrow.csv

from nestcore.errors import InputError
from nestcore.wording import counted
from nestdata import limits
from nestdata.formats.arrow_block import ArrowBlock
from nestdata.formats.blocks import Block, Names, Part, numbered
from nestdata.formats.layout import DELIMITERS, detect_layout, ragged, split_records
from nestdata.formats.text import TextFile
from nestdata.options import DataOptions

_QUOTED = rb'"(?:[^"]++|"")*+"'
_QUOTED_IN_LINE = rb'"(?:[^"\n]++|"")*+"'


class DelimitedPart(Part):
    def __init__(self, text: TextFile, head: str, options: DataOptions, expected: Names) -> None:
        layout = detect_layout(text.source, head, options, expected)
        traits = [f"separated by {DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}"]
        traits += ["decimal commas"] * (layout.decimal == ",") + ["no header"] * (not layout.named)
        names = [name or spare for name, spare in zip(layout.names, numbered(len(layout.names)), strict=True)]
        super().__init__(text.source, f"text {', '.join(traits)}", names, layout.named)
        self.decimal = layout.decimal
        self.notes = list(layout.notes)
        if layout.names[:1] in ([""], ["Unnamed: 0"]):
            self.row_names = [0]
        self._text = text
        self._first_line = layout.first_line
        self._delimiter = layout.delimiter

        mark = re.escape(layout.delimiter).encode()
        # A quote opens a field only at its start; elsewhere, as in 5" disk, it is an ordinary character.
        opening = rb"(?<![^%b\n])" % mark
        # Two stray quotes must not pair up and swallow the rows between them.
        cell = rb"%b(?:%b(?= *[%b\n])|%b)" % (opening, _QUOTED, mark, _QUOTED_IN_LINE)
        self._records = re.compile(rb'(?:(?:[^"\n]++|%b|(?<=[^%b\n])")*+\n)*+' % (cell, mark))
        # In a table of one column, "" is how a row with a missing value is written.
        empty_cell = b'|""' if len(names) > 1 else b""
        self._blank_line = re.compile(rb"\n(?:[ \t%b]|\xc2\xa0%b)++(?=\n)" % (mark, empty_cell))
        self._blank_rows = 0
        if layout.delimiter == " ":
            self._padding = re.compile(rb"(%b)|(?<![^ \n]) +| +(?=\n)" % _QUOTED)
        else:
            self._padding = re.compile(rb'%b(?:(%b)| +(?="))' % (opening, _QUOTED))

    def blocks(self) -> Iterator[Block]:
        if not self.names:
            return
        keys = [str(position) for position in range(len(self.names))]
        parsing = pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True)
        # Everything is read as text, so that no type is guessed from one block alone.
        converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(keys, pa.string()), null_values=[""], strings_can_be_null=True
        )
        for line, piece in self._whole_records():
            reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=len(piece) + 1, column_names=keys)
            try:
                table = pyarrow.csv.read_csv(pa.BufferReader(piece), reading, parsing, converting)
            except pa.ArrowInvalid as error:
                raise self._explain(line, piece, error) from None
            if table.num_rows:
                columns = table.combine_chunks().to_batches()[0].columns
                yield ArrowBlock(columns, self.decimal, partial(self._place, line, piece))
        self.notes += self._text.notes
        if self._blank_rows:
            self.notes.append(f"skipped {counted(self._blank_rows, 'row')} without any value")

    def _whole_records(self) -> Iterator[tuple[int, bytes]]:
        """Pieces that end outside quotes, with blank rows emptied. Every line keeps its number."""
        open_record, open_line = b"", 0
        for line, piece in self._text.pieces(limits.BLOCK_CHARACTERS, self._first_line):
            if open_record:
                line, piece = open_line, open_record + piece
            if self._delimiter == " " or (b'"' in piece and b' "' in piece):
                piece = self._padding.sub(rb"\1", piece)
            whole = self._records.match(piece) if b'"' in piece else None
            end = whole.end() if whole else len(piece)
            if open_record := piece[end:]:
                open_line = line + piece.count(b"\n", 0, end)
            if end:
                piece, blanks = self._blank_line.subn(b"\n", b"\n" + piece[:end])
                self._blank_rows += blanks
                yield line, piece[1:]
            if len(open_record) > limits.MAX_LINE_CHARACTERS:
                break
        if open_record:
            raise InputError(
                f"{self.source}, line {open_line}: a quote opens a cell and is never closed; "
                'close it, and write a quote inside a cell as ""'
            )

    def _place(self, line: int, piece: bytes, row: int) -> str:
        records = split_records(piece.decode(), self._delimiter, line)
        return f"{self.source}, line {records[min(row, len(records) - 1)].line if records else line}"

    def _explain(self, line: int, piece: bytes, error: Exception) -> InputError:
        for record in split_records(piece.decode(), self._delimiter, line):
            if len(record.cells) != len(self.names):
                return ragged(self.source, record, len(self.names))
        return InputError(f"{self.source}, from line {line}: {error}; check --delimiter")
