"""The one place that decompresses and decodes text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

from nestcore.errors import InputError
from nestdata import limits

_HEAD_CHARACTERS = 2**18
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


def _open_bytes(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        return bz2.open(path)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open(path)
    return path.open("rb")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class TextFile:
    def __init__(self, path: Path, source: str, encoding: str | None) -> None:
        self.path = path
        self.source = source
        self.notes: list[str] = []
        self._encoding = encoding
        self._is_utf8 = False

    def head(self, first_line: int) -> str:
        """The first whole lines: enough to recognise the format and the layout."""
        head = b""
        with closing(self.pieces(_HEAD_CHARACTERS, first_line)) as pieces:
            for _, piece in pieces:
                head += piece
                if head.count(b"\n") >= (20 if len(head) < 4 * _HEAD_CHARACTERS else 4):
                    break
        return head.decode()

    def pieces(self, size: int, first_line: int) -> Generator[tuple[int, bytes], None, None]:
        """Runs of whole lines, in UTF-8 and each ended by LF, with the number of the first."""
        line = 1
        try:
            with _open_bytes(self.path) as raw:
                self._encoding = _marked_encoding(raw.read(4096)) or self._encoding
                raw.seek(0)
                stream = io.TextIOWrapper(raw, self._encoding or "utf-8", "surrogateescape")
                while text := stream.read(size):
                    if not text.endswith("\n"):
                        text += self._rest_of_line(stream, text, line)
                    if not text.endswith("\n"):
                        text = text.removesuffix("\x1a") + "\n"  # DOS programs end a file with Ctrl-Z
                    piece = self._as_utf8(text, line)
                    if line < first_line:
                        *skipped, piece = piece.split(b"\n", first_line - line)
                        line += len(skipped)
                    if piece:
                        yield line, piece
                    line += piece.count(b"\n")
        except UnicodeError:
            raise self._undecodable(line) from None
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.source} is damaged or cut short ({error}); copy it again") from None

    def _rest_of_line(self, stream: io.TextIOWrapper, text: str, line: int) -> str:
        rest = stream.readline(limits.MAX_LINE_CHARACTERS + 1)
        if len(text) - text.rfind("\n") - 1 + len(rest) > limits.MAX_LINE_CHARACTERS:
            line += text.count("\n")
            raise InputError(
                f"{self.source}, line {line}: longer than the limit of {limits.MAX_LINE_CHARACTERS:,} "
                "characters; the file must have one row on each line"
            )
        return rest

    def _as_utf8(self, text: str, line: int) -> bytes:
        if (at := text.find("\0")) >= 0:
            line += text.count("\n", 0, at)
            raise InputError(
                f"{self.source}, line {line}: binary data where text was expected; "
                "nestgrad reads CSV, TSV, LIBSVM, Parquet, .npy and .npz"
            )
        if text.isascii():
            return text.encode()
        try:
            piece = text.replace("\ufeff", "").encode()
        except UnicodeEncodeError as error:
            raw = text.encode(errors="surrogateescape")
            has_utf8 = self._is_utf8 or not raw.decode(errors="ignore").isascii()
            if self._encoding or has_utf8 or _NOT_WESTERN.search(raw):
                raise self._undecodable(line + error.object.count("\n", 0, error.start)) from None
            self.notes[:] = ["not UTF-8, so read as Windows-1252; if names look wrong, give --encoding"]
            return raw.decode("cp1252").encode()
        self._is_utf8 = True
        return piece

    def _undecodable(self, line: int) -> InputError:
        return InputError(
            f"{self.source}, line {line}: not valid {(self._encoding or 'utf-8').upper()}; name the file's "
            "encoding, as in --encoding cp1251 or --encoding shift_jis, or save it as UTF-8"
        )
