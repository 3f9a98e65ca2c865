"""Recognises a file's format by its content, and names the formats that cannot be read."""

import re
from importlib import import_module
from typing import Any

from nestcore.errors import InputError
from nestdata.format_registry import FORMATS, Format
from nestdata.formats.blocks import Part
from nestdata.formats.compression import ZIP, open_zip
from nestdata.formats.opened import Opened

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


def open_as(name: str, opened: Opened) -> Part:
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
    if start.startswith(b"PARE") and opened.handle.read_at(opened.handle.size - 4, 4) == b"PARE":
        raise InputError(f"{opened.source} is an encrypted Parquet file; save a copy without encryption")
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
