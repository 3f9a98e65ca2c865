"""From what the user typed to parts: finds the files and recognises their format by content."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from nestcore.errors import InputError
from nestdata.formats import samples
from nestdata.formats.blocks import Names, Part
from nestdata.formats.libsvm import LibsvmPart, looks_like_libsvm
from nestdata.formats.text import TextFile
from nestdata.options import DataOptions

_BINARY_FORMATS = {b"PAR1\x15": "parquet", b"PAR1\x19": "parquet", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}
_FOREIGN_BYTES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"%PDF-": "a PDF document; export the table as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"\x89HDF": "an HDF5 file; save it as Parquet or .npz",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"\x80\x04\x95": "a pickle, which is not safe to load; save it as Parquet or .npz",
    b"\x80\x05\x95": "a pickle, which is not safe to load; save it as Parquet or .npz",
}
_FOREIGN_TEXT = {
    r"<(?:!doctype|!--|\?xml|(?:html|head|body|table|meta|script|div|title)[\s>])": (
        "a web page or XML, not data; download the raw file"
    ),
    r"""\{\s*["']|\[\s*[\[{]""": "JSON; convert it to CSV or Parquet",
    r"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    r"(?:%.*\n\s*)*+@relation\s": "an ARFF file; convert it to CSV",
    r"%%MatrixMarket": "a Matrix Market file; save it with scipy.sparse.save_npz",
}
_NOT_PARTS = re.compile(
    r"[._]|~\$|(?:readme|license|licence)(?:\.|$)|(?:thumbs\.db|desktop\.ini)$", re.IGNORECASE
)


@dataclass(frozen=True)
class _File:
    path: Path
    source: str
    folders: tuple[str, ...] = ()
    """Between the folder that the user named and the file."""


class Source:
    """Data that can be read more than once."""

    def __init__(self, name: str, files: list[_File], options: DataOptions, scratch: Path | None) -> None:
        self.name = name
        self.options = options
        self._files = files
        self._scratch = scratch

    def parts(self, expected: Names) -> Iterator[Part]:
        """Each is open until the next is asked for. Empty files are passed over."""
        if not self._files:
            yield samples.open_sample(self.name)
        is_first = True
        for file in self._files:
            with ExitStack() as stack:
                part = self._open(file, expected, stack)
                if part.names or part.indexed:
                    yield part
                    if is_first:
                        expected, is_first = part.names if part.named else None, False

    def _open(self, file: _File, expected: Names, stack: ExitStack) -> Part:
        kind = self.options.format or _binary_format(file)
        if self.options.labels_file and (kind not in ("npy", "npz") or len(self._files) > 1):
            raise InputError(f"--labels-file goes with one .npy or .npz file, which {self.name} is not")
        partition = _partition(file)
        if kind == "parquet":
            from nestdata.formats.parquet import ParquetPart

            return ParquetPart(file.path, file.source, partition, self._scratch)
        if partition:
            raise InputError(
                f"{file.source}: folders named column=value are read only for Parquet; "
                "put that column into the files and the files into one folder"
            )
        if kind in ("npy", "npz"):
            from nestdata.formats.numpy_files import open_npy, open_npz

            if kind == "npy":
                return open_npy(file.path, file.source, self.options, stack)
            return open_npz(file.path, file.source, self.options, self._scratch, stack)
        return self._open_text(file, expected)

    def _open_text(self, file: _File, expected: Names) -> Part:
        options = self.options
        text = TextFile(file.path, file.source, options.encoding)
        head = text.head(1 + (options.skip_rows or 0))
        for pattern, what in _FOREIGN_TEXT.items():
            if options.format is None and re.match(pattern, head.lstrip(), re.IGNORECASE):
                raise InputError(f"{file.source} is {what}")
        undecided = options.format is None and options.delimiter is None
        if options.format == "libsvm" or (undecided and looks_like_libsvm(head)):
            return LibsvmPart(text, options.skip_rows or 0)
        from nestdata.formats.delimited import DelimitedPart

        return DelimitedPart(text, head, options, expected)


@contextmanager
def open_source(name: str, options: DataOptions, scratch: Path | None) -> Iterator[Source]:
    with ExitStack() as stack:
        path = Path(name)
        try:
            if name.startswith(samples.PREFIX):
                files = []
            elif name == "-" or path.is_fifo():
                stream = sys.stdin.buffer if name == "-" else stack.enter_context(path.open("rb"))
                copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=scratch))
                shutil.copyfileobj(stream, copy)
                copy.flush()
                name = "standard input" if name == "-" else name
                files = [_File(Path(copy.name), name)]
            else:
                files = _part_files(path) if name and path.is_dir() else [_File(path, name)]
            for file in files:
                file.path.open("rb").close()
        except FileNotFoundError as error:
            advice = "download it first" if "://" in name else "check the path"
            raise InputError(f"{name if '://' in name else error.filename}: no such file; {advice}") from None
        except OSError as error:
            raise InputError(f"cannot read {error.filename or name}: {error.strerror}") from None
        yield Source(name, files, options, scratch)


def _part_files(folder: Path) -> list[_File]:
    """In order of name, with part-2 before part-10. Markers such as _SUCCESS are not parts."""

    def order(path: Path) -> list[str | int]:
        return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"([0-9]+)", path.name))]

    def walk(current: Path) -> Iterator[_File]:
        for path in sorted((current / name for name in os.listdir(current)), key=lambda p: (order(p), p)):
            if _NOT_PARTS.match(path.name):
                continue
            if not path.is_dir():
                yield _File(path, str(path), path.relative_to(folder).parts[:-1])
            elif "=" in path.name:
                yield from walk(path)
            else:
                raise InputError(f"{folder} holds the folder {path.name}; name a folder of part files only")

    if not (files := list(walk(folder))):
        raise InputError(f"{folder} holds no data files; name a file or a folder of part files")
    return files


def _partition(file: _File) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in file.folders)
    return {
        unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, _, value in pairs
    }


def _binary_format(file: _File) -> str | None:
    with file.path.open("rb") as stream:
        start = stream.read(16)
    for magic, what in _FOREIGN_BYTES.items():
        if start.startswith(magic):
            raise InputError(f"{file.source} is {what}")
    return next((kind for magic, kind in _BINARY_FORMATS.items() if start.startswith(magic)), None)
