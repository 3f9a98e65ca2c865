"""Excel workbooks. A sheet is written out as CSV, so that titles and headers are found as they are there."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import IO, Any

from nestcore.errors import InputError, NestgradError
from nestcore.wording import listed, quoted
from nestdata import limits
from nestdata.formats.blocks import Part, missing_extra
from nestdata.formats.compression import open_zip
from nestdata.formats.delimited import DelimitedPart
from nestdata.formats.opened import Opened
from nestdata.formats.storage import Handle
from nestdata.spelling import folded

_MOST_ROWS = 2**20
"""Excel's own limit."""


def _text(value: object, decimal: str) -> str:
    """On one line, so that the number of a line is that of the sheet's row."""
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, timedelta):
        return f"{value // timedelta(microseconds=1)} microseconds"
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return "" if value is None else " ".join(str(value).splitlines())


def _check_size(opened: Opened) -> None:
    archive = open_zip(opened.handle, opened.source)
    for member in archive.infolist():
        is_sheet = member.filename.startswith("xl/worksheets/")
        limit = limits.MAX_SHEET_BYTES if is_sheet else limits.MAX_WORKBOOK_PART_BYTES
        if member.file_size > limit and not member.filename.startswith("xl/media/"):
            raise InputError(
                f"{opened.source}: {quoted(member.filename)} unpacks to {member.file_size:,} bytes, and the "
                f"limit is {limit:,}; save the sheet as CSV"
            )
        if is_sheet and member.file_size > limits.MAX_LINE_CHARACTERS:
            with archive.open(member) as xml:
                _check_rows(opened.source, xml)


def _check_rows(source: str, xml: IO[bytes]) -> None:
    """The library holds a whole row in memory."""
    length = 0
    while block := xml.read(2**20):
        length = 0 if re.search(rb"[<:]row[ >]", block) else length + len(block)
        if length > limits.MAX_LINE_CHARACTERS:
            raise InputError(
                f"{source} has a row past the limit of {limits.MAX_LINE_CHARACTERS:,} bytes; shorten it"
            )


def _choose_sheet(opened: Opened, book: Any, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted := opened.options.sheet:
        by_position = {str(position): sheet for position, sheet in enumerate(sheets.values(), 1)}
        if (sheet := sheets.get(wanted, by_position.get(wanted))) is None:
            raise InputError(
                f"--sheet: {opened.source} has no sheet {quoted(wanted)}, but {listed([*sheets])}"
            )
        return sheet
    names = {folded(name) for name in opened.expected or ()}

    def rank(sheet: Any) -> tuple[bool, bool, bool]:
        """A cover or a page of notes often comes before the table."""
        rows = sheet.iter_rows(max_row=20, max_col=200, values_only=True)
        cells = {folded(str(value)) for row in rows for value in row if value is not None}
        return sheet.sheet_state != "visible", names.isdisjoint(cells), not cells

    sheet = min(sheets.values(), key=rank)
    if others := [title for title in sheets if title != sheet.title]:
        notes.append(
            f"read the sheet {quoted(sheet.title)}; --sheet names another, such as {listed(others, 3)}"
        )
    return sheet


def _rows(opened: Opened, notes: list[str]) -> Iterator[list[str]]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra(opened.source, "an Excel workbook", "xlsx") from None
    try:
        _check_size(opened)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(opened.handle.stream(), read_only=True, data_only=True)
        sheet = _choose_sheet(opened, book, notes)
        sheet.reset_dimensions()  # some programs store wrong ones
        for number, values in enumerate(sheet.iter_rows(values_only=True)):
            if number >= _MOST_ROWS:
                raise ValueError("more rows than a sheet can have")
            cells = [_text(value, opened.options.decimal or ".") for value in values]
            while cells and not cells[-1]:
                cells.pop()
            yield cells
    except NestgradError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and ZIP readers raise
        reason = str(error).partition("\n")[0]
        raise InputError(f"{opened.source} is not a whole .xlsx file ({reason}); save it again") from None


def open_part(opened: Opened) -> Part:
    notes: list[str] = []
    # The width is known only at the end, so the rows are padded in a second pass.
    ragged = opened.stack.enter_context(io.TextIOWrapper(opened.temporary(), "utf-8", "replace", newline=""))
    writer, width, rows = csv.writer(ragged), 0, 0
    for number, cells in enumerate(_rows(opened, notes), 1):
        writer.writerow(cells)
        width, rows = max(width, len(cells)), number if cells else rows
        if width * rows > limits.MAX_SHEET_BYTES // 8:
            raise InputError(f"{opened.source} spans {rows:,} rows and {width:,} columns; save it as CSV")
    ragged.seek(0)
    padded = opened.stack.enter_context(io.TextIOWrapper(opened.temporary(), "utf-8", newline=""))
    lines = zip(range(rows), csv.reader(ragged), strict=False)
    csv.writer(padded).writerows(cells + [""] * (width - len(cells)) for _, cells in lines)
    padded.flush()
    decimal = opened.options.decimal or "."
    options = replace(opened.options, delimiter=",", decimal=decimal, quote="double", encoding="utf-8")
    part = _Sheet(replace(opened, handle=Handle.of(padded), options=options))
    part.kind = "Excel workbook" + ", no header" * (not part.named)
    part.notes += notes
    return part


class _Sheet(DelimitedPart):
    def cuts(self) -> list[dict[str, Any]]:
        return []
