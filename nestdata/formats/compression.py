"""Recognises compression by content, and undoes it as a stream."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from nestcore.errors import InputError
from nestcore.wording import listed
from nestdata.formats.storage import Handle

NOT_DATA = re.compile(
    r"[._]|~\$|(?:readme|license|licence)(?:\.|$)|(?:thumbs\.db|desktop\.ini)$|.*_\$folder\$$", re.IGNORECASE
)
"""Names of files that lie beside the data in a folder or an archive."""
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)
ZIP = b"PK\x03\x04"


def open_zip(handle: Handle, source: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(handle.stream())
    except (*DAMAGE, ValueError) as error:
        raise InputError(
            f"{source} is not a whole .npz, .xlsx or ZIP file ({error}); copy it again"
        ) from None
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(f"{source} is protected by a password; unpack it first")
    return archive


def _only_member(handle: Handle, source: str) -> Any:
    archive = open_zip(handle, source)
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not any(map(NOT_DATA.match, name.removeprefix("./").split("/")))
    ]
    if len(names) != 1:
        holds = f"several files, {listed(names)}" if names else "no data file"
        raise InputError(f"{source} is a ZIP archive that holds {holds}; unpack it first")
    return archive.open(names[0])


def _by_arrow(codec: str) -> Callable[[Handle, str], Any]:
    def unpack(handle: Handle, _: str) -> Any:
        import pyarrow as pa

        return pa.CompressedInputStream(handle.for_arrow(), codec)

    return unpack


_UNPACKERS: dict[bytes, Callable[[Handle, str], Any]] = {
    rb"\x1f\x8b": lambda handle, _: gzip.open(handle.stream()),  # noqa: SIM115
    rb"BZh.(?:1AY&SY|\x17rE8P\x90)": lambda handle, _: bz2.open(handle.stream()),  # noqa: SIM115
    rb"\xfd7zXZ\0": lambda handle, _: lzma.open(handle.stream()),  # noqa: SIM115
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _by_arrow("zstd"),
    rb"\x04\x22\x4d\x18": _by_arrow("lz4"),
    ZIP: _only_member,
}


def unpacker(start: bytes) -> Callable[[Handle, str], Any] | None:
    """What opens a file that begins so as a stream of its content; None if it is not compressed."""
    return next((unpack for magic, unpack in _UNPACKERS.items() if re.match(magic, start, re.DOTALL)), None)
