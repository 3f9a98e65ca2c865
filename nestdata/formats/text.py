"""The one place that decompresses and decodes text, and cuts it at line ends."""

import codecs
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formats.blocks import Cut, CutError
from nestdata.formats.compression import DAMAGE, unpacker
from nestdata.formats.storage import Handle

_HEAD_CHARACTERS = 2**18
_TAIL_BYTES = 2**16
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western text has an accent here and there. Runs of high bytes, or bytes that are symbols in Windows-1252
# inside a word, belong to another code page.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[A-Za-z][\x82-\x89\xa1-\xac\xb1\xb3\xb9-\xbf][a-z]"
)
_LINE_END = re.compile(rb"\r\n?|\n")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@dataclass(frozen=True)
class Lines:
    """Whole lines in UTF-8, each ended by LF."""

    data: bytes
    _count: Callable[[], int]
    _passed: int = 0

    def number_at(self, offset: int = 0) -> int:
        """Of the line with this byte. It is counted from the file's start, so ask only to report an error."""
        return self._count() + self._passed + self.data.count(b"\n", 0, offset)

    def holding(self, data: bytes) -> "Lines":
        """Other lines that begin at the same place."""
        return replace(self, data=data)

    def after(self, offset: int) -> "Lines":
        return Lines(self.data[offset:], self._count, self._passed + self.data.count(b"\n", 0, offset))


class TextFile:
    """Offsets count bytes after decompression, and after conversion where the encoding is not UTF-8."""

    def __init__(self, handle: Handle, source: str, encoding: str | None, cut: Cut | None = None) -> None:
        self.source = source
        self.notes: list[str] = []
        self._handle = handle
        self._span: tuple[int, int] | None = cut["span"] if cut else None
        self._unpack = None if cut else unpacker(handle.read_at(0, 10))
        start = b""
        if not cut:
            with closing(self._bytes(4096, 0)) as blocks:
                start = next(blocks, b"")
        named = "utf-8" if cut and encoding else _marked_encoding(start) or encoding
        self._encoding = named and codecs.lookup(named).name.removesuffix("-sig")
        self._is_utf8 = False

    def head(self, first_line: int) -> str:
        """The first whole lines: enough to recognise the format and the layout."""
        head = b""
        with closing(self.lines(_HEAD_CHARACTERS, first_line)) as runs:
            for lines in runs:
                if head.count(b"\n") >= (20 if len(head) < 4 * _HEAD_CHARACTERS else 4):
                    if head.isspace():
                        raise InputError(f"{self.source} begins with a long run of empty lines; remove them")
                    break
                head += lines.data
        return head.decode()

    def cuts(self, first_line: int, **carried: Any) -> list[Cut]:
        """Byte ranges, each of which stands for the lines that begin in it. `carried` goes with each."""
        if self._unpack or self._encoding not in (None, "utf-8") or self.notes:
            return []
        with closing(self._raw_lines(_HEAD_CHARACTERS, first_line)) as runs:
            begin, sample = next(runs, (0, b""))
        if b"\n" not in sample or self._line_start(begin) != begin:  # lines that end in CR alone
            return []
        size = self._handle.size - begin
        count = -(-size // limits.PIECE_BYTES)
        bounds = [begin + size * index // count for index in range(count + 1)]
        return [
            {"span": bounds[index : index + 2], "is_last": index == count - 1, **carried}
            for index in range(count)
        ]

    def lines(self, size: int, first_line: int) -> Generator[Lines, None, None]:
        """Runs of about `size` bytes: of the cut if there is one, and otherwise from `first_line` on."""
        for offset, data in self._raw_lines(size, first_line):
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if not data.endswith(b"\n"):
                if not (data := data.removesuffix(b"\x1a")):  # DOS programs end a file with Ctrl-Z
                    return
                data += b"" if data.endswith(b"\n") else b"\n"
            yield self._checked(Lines(data, partial(self._line_at, offset)))

    def _bytes(self, size: int, offset: int) -> Generator[bytes, None, None]:
        try:
            if self._unpack:
                with self._unpack(self._handle, self.source) as stream:
                    yield from iter(partial(stream.read, size), b"")
                return
            while block := self._handle.read_at(offset, size):
                yield block
                offset += len(block)
        except (*DAMAGE, MemoryError, UnicodeError) as error:
            raise InputError(f"{self.source} is damaged or cut short ({error}); copy it again") from None

    def _converted(self, size: int) -> Iterator[bytes]:
        if self._encoding in (None, "utf-8"):
            yield from self._bytes(size, 0)
            return
        # Undecodable bytes stay invalid, and are found with their line later.
        decoder = codecs.getincrementaldecoder(self._encoding or "")("surrogateescape")
        try:
            for block in self._bytes(size, 0):
                yield decoder.decode(block).encode(errors="surrogatepass")
            yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
        except UnicodeError:
            raise self._undecodable("") from None

    def _line_start(self, offset: int) -> int:
        """Of the first line that begins at or after `offset`."""
        if not offset:
            return 0
        position = offset - 1
        for block in self._bytes(2**16, position):
            if (at := block.find(b"\n")) >= 0:
                return position + at + 1
            if (position := position + len(block)) > offset + limits.MAX_LINE_CHARACTERS:
                raise CutError(self.source)
        return position

    def _of_span(self, size: int, start: int, stop: int) -> Iterator[bytes]:
        """A local file is read up to a line's end each time, which saves copying the blocks to join them."""
        for end in [*range(start + size, stop, size), stop] if start < stop else ():
            tail = min(_TAIL_BYTES, end - start) if self._handle.path and end < stop else 0
            if tail and (at := self._handle.read_at(end - tail, tail).rfind(b"\n")) >= 0:
                end -= tail - at - 1
            yield self._handle.read_at(start, end - start)
            start = end

    def _raw_lines(self, size: int, first_line: int) -> Generator[tuple[int, bytes], None, None]:
        offset, skip, blocks = 0, first_line - 1, self._converted(size)
        if self._span:
            stop, offset, skip = self._line_start(self._span[1]), self._line_start(self._span[0]), 0
            blocks = self._of_span(size, offset, stop)
        for data in self._whole_lines(blocks, offset):
            begin = 0
            while skip and begin < len(data):
                line_end = _LINE_END.search(data, begin)
                begin, skip = line_end.end() if line_end else len(data), skip - 1
            if begin < len(data):
                yield offset + begin, data[begin:]
            offset += len(data)

    def _whole_lines(self, blocks: Iterator[bytes], offset: int) -> Iterator[bytes]:
        rest: list[bytes] = []
        length = 0
        for block in blocks:
            # A final CR may be half of CR LF.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if length + len(block) > limits.MAX_LINE_CHARACTERS:
                line_end = _LINE_END.search(block)
                if length + (line_end.start() if line_end else len(block)) > limits.MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.source}, line {self._line_at(offset)}: longer than the limit of "
                        f"{limits.MAX_LINE_CHARACTERS:,} characters; the file must have one row on each line"
                    )
            if end:
                yield b"".join([*rest, memoryview(block)[:end]]) if length or end < len(block) else block
                offset, rest, length = offset + length + end, [], 0
            rest.append(block[end:])
            length += len(block) - end
        if length:
            yield b"".join(rest)

    def _line_at(self, offset: int) -> int:
        line, after_return = 1, False
        blocks = self._converted(min(limits.BLOCK_CHARACTERS, _HEAD_CHARACTERS * 4))
        while offset > 0 and (block := next(blocks, None)) is not None:
            block, offset = block[:offset], offset - len(block)
            line += block.count(b"\n") - (after_return and block.startswith(b"\n"))
            if b"\r" in block:
                line += block.count(b"\r") - block.count(b"\r\n")
            after_return = block.endswith(b"\r")
        return line

    def _checked(self, lines: Lines) -> Lines:
        data = lines.data
        if (at := data.find(b"\0")) >= 0:
            raise InputError(
                f"{self.source}, line {lines.number_at(at)}: binary data where text was expected; "
                + ("unpack it first" if self._unpack else "--help lists the formats that nestgrad reads")
            )
        if data.isascii():
            return lines
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if self._span and not self._encoding:
                raise CutError(self.source) from None  # the guess below needs to know all that came before
            has_utf8 = self._is_utf8 or not data.decode(errors="ignore").isascii()
            if self._encoding or has_utf8 or _NOT_WESTERN.search(data):
                raise self._undecodable(f", line {lines.number_at(error.start)}") from None
            self.notes[:] = ["not UTF-8, so read as Windows-1252; if names look wrong, give --encoding"]
            return lines.holding(data.decode("cp1252").encode())
        self._is_utf8 = True
        return lines.holding(data.replace(codecs.BOM_UTF8, b""))

    def _undecodable(self, where: str) -> InputError:
        return InputError(
            f"{self.source}{where}: not valid {(self._encoding or 'utf-8').upper()}; name the file's "
            "encoding, as in --encoding cp1251 or --encoding shift_jis, or save it as UTF-8"
        )
