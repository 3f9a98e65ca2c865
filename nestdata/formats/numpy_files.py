""".npy and .npz files. Nothing is unpickled, and no array is read whole."""

import errno
import math
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from nestcore.errors import InputError
from nestcore.wording import listed
from nestdata.formats.arrays import NUMERIC_KINDS, Array, DensePart, SparsePart
from nestdata.formats.blocks import Part
from nestdata.options import DataOptions

_FEATURE_ARRAYS = ("x", "features", "data")
_LABEL_ARRAYS = ("y", "label", "labels", "target")
_CSR_ARRAYS = ("data", "indices", "indptr")


class _StoredArray:
    def __init__(self, file: IO[bytes], source: str) -> None:
        try:
            read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            self.shape, self._by_column, self.dtype = read(file)
        except (ValueError, TypeError, SyntaxError, TokenError):
            raise InputError(f"{source} is not a NumPy array; save it with numpy.save") from None
        if self.dtype.hasobject:
            raise InputError(
                f"{source} holds pickled Python objects, which are not safe to load; "
                "save it after .astype(float) or .astype(str)"
            )
        if self.dtype.kind not in NUMERIC_KINDS + "US" and not self.dtype.names:
            raise InputError(f"{source} holds {self.dtype}; save real numbers or text")
        self._file = file
        self._source = source
        self._offset = file.tell()
        size = math.prod(self.shape) * self.dtype.itemsize
        if min(self.shape, default=0) < 0 or os.fstat(file.fileno()).st_size < self._offset + size:
            raise InputError(f"{source} is cut short for an array of shape {self.shape}; copy it again")

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        shape = self.shape or (1,)
        if not math.prod(shape) * self.dtype.itemsize:
            return np.empty(shape, self.dtype)[rows]
        # Mapped anew for each read: pages of a lasting map would add up in this process's memory.
        mapped = np.memmap(self._file, self.dtype, "r", self._offset, shape, "F" if self._by_column else "C")
        values = np.array(mapped[rows], self.dtype.newbyteorder("="), order="C")
        if values.dtype.kind == "U" and values.view(np.uint32).max(initial=0) > sys.maxunicode:
            raise InputError(f"{self._source} is damaged, as its text is not Unicode; copy it again")
        return values


def _open_array(path: Path, source: str, stack: ExitStack) -> _StoredArray:
    try:
        return _StoredArray(stack.enter_context(path.open("rb")), source)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def _separate_labels(options: DataOptions, stack: ExitStack) -> dict[str, Array]:
    if not options.labels_file:
        return {}
    return {"label": _open_array(Path(options.labels_file), options.labels_file, stack)}


def open_npy(path: Path, source: str, options: DataOptions, stack: ExitStack) -> Part:
    return DensePart(
        source, "NumPy array", _open_array(path, source, stack), _separate_labels(options, stack)
    )


def open_npz(path: Path, source: str, options: DataOptions, scratch: Path | None, stack: ExitStack) -> Part:
    try:
        with zipfile.ZipFile(path) as archive:
            return _Archive(archive, source, scratch, stack).part(options)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise  # a damaged index shows as a seek before the start; the rest is the scratch folder's fault
        raise InputError(f"{source} is not a whole .npz file ({error}); copy it again") from None


class _Archive:
    def __init__(self, archive: zipfile.ZipFile, source: str, scratch: Path | None, stack: ExitStack) -> None:
        self._archive = archive
        self._source = source
        self._scratch = scratch
        self._stack = stack
        members = archive.namelist()
        self._names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            raise InputError(f"{source} is a spreadsheet workbook or a document; save the sheet as CSV")
        if not self._names:
            raise InputError(f"{source} is a ZIP archive without NumPy arrays; unpack it first")

    def _array(self, name: str) -> _StoredArray:
        """Unpacked to disk, because a compressed array cannot be read in slices."""
        file = self._stack.enter_context(tempfile.TemporaryFile(dir=self._scratch))  # noqa: SIM115
        with self._archive.open(name + ".npy") as member:
            shutil.copyfileobj(member, file)
        file.seek(0)
        return _StoredArray(file, f"{self._source}, array {name!r}")

    def _find(self, *wanted: str | None) -> str | None:
        by_folded = {name.casefold(): name for name in self._names}
        return next(
            (by_folded[name.casefold()] for name in wanted if name and name.casefold() in by_folded), None
        )

    def part(self, options: DataOptions) -> Part:
        extra = _separate_labels(options, self._stack)
        if not extra and (label := self._find(options.label, *_LABEL_ARRAYS, "arr_1")):
            extra[label] = self._array(label)
        if extra and (weight := self._find(options.weight)):
            extra[weight] = self._array(weight)
        if {"format", "shape"} <= set(self._names):
            return self._sparse_part(extra)
        others = [name for name in self._names if name not in extra]
        features = others[0] if len(others) == 1 else self._find(*_FEATURE_ARRAYS, "arr_0")
        if features is None:
            raise InputError(
                f"{self._source} holds the arrays {listed(self._names)}, and none is called X; "
                "save it as numpy.savez(file, X=features, y=labels)"
            )
        return DensePart(self._source, "NumPy archive", self._array(features), extra)

    def _sparse_part(self, extra: dict[str, Array]) -> Part:
        layout, shape = self._array("format")[:1].tolist(), self._array("shape")[:2]
        if layout in ([b"csr"], ["csr"]) and set(_CSR_ARRAYS) <= set(self._names) and shape.shape == (2,):
            data, indices, offsets = csr = [self._array(name) for name in _CSR_ARRAYS]
            whole_numbers = all(array.dtype.kind in "iu" for array in (indices, offsets, shape))
            if whole_numbers and data.dtype.kind in NUMERIC_KINDS and all(len(a.shape) == 1 for a in csr):
                return SparsePart(self._source, csr, int(shape[1]), extra)
        raise InputError(
            f"{self._source} is a sparse matrix that cannot be read row by row; "
            "save it as scipy.sparse.save_npz(file, matrix.tocsr())"
        )
