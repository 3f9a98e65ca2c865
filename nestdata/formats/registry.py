"""The formats, and how each is recognised by content. A new one is a module and a line in FORMATS."""

import re
import tempfile
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from nestcore.errors import InputError
from nestdata.formats.compression import ZIP, open_zip
from nestdata.formats.storage import AccessError, Handle, Storage

if TYPE_CHECKING:  # the command line lists the formats before it loads NumPy
    from nestdata.formats.blocks import Header, Part
    from nestdata.formats.text import TextFile
    from nestdata.options import DataOptions


@dataclass(frozen=True)
class Format:
    module: str
    """It has `open_part(opened)`. A text format, which has neither mark below, also has `recognises`."""
    magic: tuple[bytes, ...] = ()
    zip_member: str | None = None


FORMATS = {
    "parquet": Format("parquet", magic=(b"PAR1\x15", b"PAR1\x19")),
    "arrow": Format("arrow_files", magic=(b"ARROW1", b"FEA1\0", b"\xff\xff\xff\xff")),
    "npy": Format("numpy_files", magic=(b"\x93NUMPY",)),
    "npz": Format("numpy_files", zip_member=r".*\.npy"),
    "xlsx": Format("excel", zip_member=r"xl/workbook\.xml"),
    "jsonl": Format("json_lines"),
    "libsvm": Format("libsvm"),
    "csv": Format("delimited"),
}

_FOREIGN_BYTES = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx without a password, or as CSV",
    b"%PDF-": "a PDF document; export the table as CSV",
    b"\x89HDF": "an HDF5 file; save it as Parquet or .npz",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"Obj\x01": "an Avro file; save it as Parquet",
    b"ORC\n": "an ORC file; save it as Parquet",
    b"\x80\x04\x95": "a pickle, which is not safe to load; save it as Parquet or .npz",
    b"\x80\x05\x95": "a pickle, which is not safe to load; save it as Parquet or .npz",
}
_FOREIGN_TEXT = {
    r"<(?:!doctype|!--|\?xml|(?:html|head|body|table|meta|script|div|title)[\s>])": (
        "a web page or XML, not data; download the raw file"
    ),
    r"""\{\s*'|\{\s*\n\s*"|\[\s*[\[{]""": (
        "JSON, but not JSON Lines; write one object on each line, as pandas does with "
        "to_json(orient='records', lines=True)"
    ),
    r"""(?:(?:#|//|```).*\n\s*+)++\{ *"[^"\n]*" *:.*\}\r?\n""": (
        "JSON Lines below a comment or a Markdown fence; remove such lines"
    ),
    r"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    r"(?:%.*\n\s*)*+@relation\s": "an ARFF file; convert it to CSV",
    r"%%MatrixMarket": "a Matrix Market file; save it with scipy.sparse.save_npz",
}


@dataclass
class Opened:
    """What a format is given."""

    handle: Handle
    source: str
    options: "DataOptions"
    expected: Collection[str] | None
    """Column names that would mark a line as the header; None where the data is known to have none."""
    first: "Header | None"
    """Of the data's first file, once that is known."""
    cut: dict[str, Any] | None
    partition: Collection[str]
    """Columns that the file's folders supply."""
    storage: Storage
    scratch: Path | None
    stack: ExitStack
    """Closed when the part is."""

    def temporary(self) -> IO[bytes]:
        try:
            return self.stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))
        except OSError as error:
            raise AccessError(
                f"{self.source} has to be unpacked, but no temporary file can be made ({error.strerror}); "
                "set TMPDIR to a folder that may be written"
            ) from None

    @cached_property
    def text(self) -> "TextFile":
        from nestdata.formats.text import TextFile

        return TextFile(self.handle, self.source, self.options.encoding, self.cut)

    @property
    def first_line(self) -> int:
        return 1 + (self.options.skip_rows or 0)

    @cached_property
    def head(self) -> str:
        return self.text.head(self.first_line)


def open_as(name: str, opened: Opened) -> "Part":
    part: Part = _module(FORMATS[name]).open_part(opened)
    return part


def _module(format: Format) -> Any:
    return import_module(f"nestdata.formats.{format.module}")


def recognise(opened: Opened) -> str:
    if opened.options.format:
        return opened.options.format
    start = opened.handle.read_at(0, 16)
    for magic, what in _FOREIGN_BYTES.items():
        if start.startswith(magic):
            raise InputError(f"{opened.source} is {what}")
    members = open_zip(opened.handle, opened.source).namelist() if start.startswith(ZIP) else []
    for name, format in FORMATS.items():
        pattern = format.zip_member
        if start.startswith(format.magic) or (pattern and any(re.fullmatch(pattern, m) for m in members)):
            return name
    if {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError(
            f"{opened.source} is a workbook or document other than .xlsx; save it as .xlsx or CSV"
        )
    for pattern, what in _FOREIGN_TEXT.items():
        if re.match(pattern, opened.head.lstrip(), re.IGNORECASE):
            raise InputError(f"{opened.source} is {what}")
    return next(
        name
        for name, format in FORMATS.items()
        if not format.magic and not format.zip_member and _module(format).recognises(opened)
    )
