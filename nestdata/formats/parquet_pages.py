"""What the pages of a Parquet column unpack to. pyarrow allocates that much without saying it first.

A page begins with a PageHeader of parquet.thrift, in Thrift's compact protocol.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedReader
from typing import Any

from nestdata.formats.storage import Handle

_DATA_PAGE, _DATA_PAGE_V2 = 5, 8
_TRUE, _FALSE, _I16, _I32, _I64, _BINARY, _STRUCT = 1, 2, 4, 5, 6, 8, 12


@dataclass(frozen=True)
class Page:
    stored: int
    unpacked: int
    values: int
    """0 for a dictionary."""


def _varint(stream: BufferedReader) -> int:
    value = 0
    for shift in range(0, 70, 7):
        (byte,) = stream.read(1)
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _struct(stream: BufferedReader, depth: int = 0) -> dict[int, Any]:
    """Its integers and structs, by their field numbers. No integer of interest is negative."""
    fields: dict[int, Any] = {}
    number = 0
    while head := ord(stream.read(1) or b"\0"):
        number, kind = number + (head >> 4) if head >> 4 else _varint(stream) >> 1, head & 15
        if kind in (_I16, _I32, _I64):
            fields[number] = _varint(stream) >> 1
        elif kind == _BINARY:
            stream.seek(_varint(stream), 1)
        elif kind == _STRUCT and depth < 4:
            fields[number] = _struct(stream, depth + 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError
    return fields


def pages(handle: Handle, chunk: Any) -> Iterator[Page]:
    """Up to the first header that makes no sense, which is left for pyarrow to judge."""
    start = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0)
    stream = handle.stream()
    try:
        stream.seek(start)
        while stream.tell() < start + chunk.total_compressed_size:
            header = _struct(stream)
            data = header.get(_DATA_PAGE) or header.get(_DATA_PAGE_V2) or {1: 0}
            yield Page(int(header[3]), int(header[2]), int(data[1]))
            stream.seek(header[3], 1)
    except (ValueError, KeyError, TypeError, OSError, OverflowError):
        return
