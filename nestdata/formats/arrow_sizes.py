"""What the record batches of an Arrow file unpack to. pyarrow allocates that much without saying it first.

The tables and their fields are those of Message.fbs and File.fbs in Arrow's specification.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from nestdata.formats.storage import Handle

_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3


@dataclass(frozen=True)
class _Table:
    """Of FlatBuffers. Fields are numbered from 0."""

    data: bytes
    start: int

    @classmethod
    def at(cls, data: bytes, reference: int) -> "_Table":
        return cls(data, reference + struct.unpack_from("<I", data, reference)[0])

    def find(self, field: int) -> int | None:
        layout = self.start - struct.unpack_from("<i", self.data, self.start)[0]
        if 4 + 2 * field >= struct.unpack_from("<H", self.data, layout)[0]:
            return None
        offset: int = struct.unpack_from("<H", self.data, layout + 4 + 2 * field)[0]
        return self.start + offset if offset else None

    def number(self, field: int, code: str) -> int:
        return 0 if (at := self.find(field)) is None else int(struct.unpack_from(code, self.data, at)[0])

    def table(self, field: int) -> "_Table":
        if (at := self.find(field)) is None:
            raise struct.error("a message lacks its header")
        return _Table.at(self.data, at)

    def structs(self, field: int, code: str) -> list[tuple[int, ...]]:
        if self.find(field) is None:
            return []
        start = self.table(field).start + 4
        size = struct.unpack_from("<I", self.data, start - 4)[0] * struct.calcsize(code)
        return list(struct.iter_unpack(code, self.data[start : start + size]))


@dataclass(frozen=True)
class Message:
    is_record_batch: bool
    end: int
    buffers: list[tuple[int, int]]
    """The stored and the unpacked size of each, if they are compressed."""


def _message(handle: Handle, start: int) -> Message | None:
    """None at the end of a stream."""
    start += 4 * (handle.read_at(start, 4) == b"\xff\xff\xff\xff")
    if not (length := int.from_bytes(handle.read_at(start, 4), "little")):
        return None
    message, body = _Table.at(handle.read_at(start + 4, length), 0), start + 4 + length
    kind, end, buffers = message.number(1, "<B"), body + message.number(3, "<Q"), []
    if end > handle.size:
        raise struct.error("it is cut short")
    if kind in (_DICTIONARY_BATCH, _RECORD_BATCH):
        batch = message.table(2) if kind == _RECORD_BATCH else message.table(2).table(1)
        if batch.find(3):  # compressed, so each buffer begins with its unpacked size
            handle.prefetch(start, end)
            for offset, size in batch.structs(2, "<QQ"):
                unpacked = handle.read_at(min(body + offset, end), min(size, 8))
                buffers.append((min(size, end - body), int.from_bytes(unpacked, "little", signed=True)))
    return Message(kind == _RECORD_BATCH, end, buffers)


def messages(handle: Handle, is_file: bool) -> Iterator[Message]:
    """In the order in which pyarrow unpacks them. Raises struct.error for a damaged file."""
    if is_file:
        length = int.from_bytes(handle.read_at(handle.size - 10, 4), "little")
        footer = _Table.at(handle.read_at(max(0, handle.size - 10 - length), length), 0)
        for start, *_ in [*footer.structs(2, "<QiiQ"), *footer.structs(3, "<QiiQ")]:
            if message := _message(handle, min(start, handle.size)):
                yield message
    else:
        start = 0
        while message := _message(handle, start):
            yield message
            start = message.end
