""".npy and .npz files. Nothing is unpickled, and no array is read whole."""

import io
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from nestcore.errors import InputError
from nestcore.wording import listed
from nestdata import limits
from nestdata.formats.arrays import NUMERIC_KINDS, Array, DensePart, SparsePart
from nestdata.formats.blocks import Part, check_width
from nestdata.formats.compression import DAMAGE, ZIP, open_zip
from nestdata.formats.opened import Opened
from nestdata.formats.storage import File, Handle, address_of

_FEATURE_ARRAYS = ("x", "features", "data")
_LABEL_ARRAYS = ("y", "label", "labels", "target")
_CSR_ARRAYS = ("data", "indices", "indptr")
_HEADER_BYTES = 2**14


def _array_header(file: IO[bytes], source: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the values are stored by column, and their type."""
    start = io.BytesIO(file.read(_HEADER_BYTES))  # NumPy would read any length that a header claims
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, dtype = read(start)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{source} is not a NumPy array; save it with numpy.save") from None
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled Python objects, which are not safe to load; "
            "save it after .astype(float) or .astype(str)"
        )
    if dtype.kind not in NUMERIC_KINDS + "US" and not dtype.names:
        raise InputError(f"{source} holds {dtype}; save real numbers or text")
    check_width(source, shape[1] if len(shape) == 2 else 0)
    if math.prod(shape[1:]) * dtype.itemsize > limits.MAX_LINE_CHARACTERS:
        raise InputError(f"{source} has rows past the limit of {limits.MAX_LINE_CHARACTERS:,} bytes")
    file.seek(start.tell())
    return shape, by_column, dtype


class _StoredArray:
    def __init__(self, file: IO[bytes], source: str) -> None:
        self.shape, self._by_column, self.dtype = _array_header(file, source)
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


def _on_disk(opened: Opened, read: Callable[[int], bytes]) -> IO[bytes]:
    file = opened.temporary()
    while block := read(2**22):
        file.write(block)
    file.seek(0)
    return file


def _open_array(opened: Opened, handle: Handle, source: str) -> _StoredArray:
    if handle.path is None:
        return _StoredArray(_on_disk(opened, handle.stream().read), source)
    return _StoredArray(opened.stack.enter_context(open(handle.path, "rb")), source)


def _separate_labels(opened: Opened) -> dict[str, Array]:
    if not (name := opened.options.labels_file):
        return {}
    if not isinstance(file := opened.storage.require(address_of(name), name), File):
        raise InputError(f"{name} is a folder; give the labels as one .npy file")
    return {"label": _open_array(opened, opened.stack.enter_context(opened.storage.open(file)), name)}


def open_part(opened: Opened) -> Part:
    if opened.handle.read_at(0, len(ZIP)) == ZIP:
        return _Archive(opened).part()
    table = _open_array(opened, opened.handle, opened.source)
    return DensePart(opened.source, "NumPy array", table, _separate_labels(opened))


class _Archive:
    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self._source = opened.source
        self._archive = open_zip(opened.handle, opened.source)
        members = self._archive.namelist()
        self._names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]

    def _array(self, name: str) -> _StoredArray:
        """Unpacked to disk, because a compressed array cannot be read in slices."""
        source = f"{self._source}, array {name!r}"
        with self._whole():
            member = self._archive.open(name + ".npy")
            shape, _, dtype = _array_header(member, source)
            if (
                self._archive.getinfo(name + ".npy").file_size
                > member.tell() + math.prod(shape) * dtype.itemsize
            ):
                raise InputError(f"{source} is longer than an array of shape {shape}; save it again")
            member.seek(0)

        def read(size: int) -> bytes:
            with self._whole():
                return member.read(size)

        return _StoredArray(_on_disk(self._opened, read), source)

    @contextmanager
    def _whole(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGE, UnicodeError) as error:
            raise InputError(f"{self._source} is not a whole .npz file ({error}); copy it again") from None

    def _find(self, *wanted: str | None) -> str | None:
        by_folded = {name.casefold(): name for name in self._names}
        return next(
            (by_folded[name.casefold()] for name in wanted if name and name.casefold() in by_folded), None
        )

    def part(self) -> Part:
        options, extra = self._opened.options, _separate_labels(self._opened)
        if not extra and (label := self._find(options.label, *_LABEL_ARRAYS, "arr_1")):
            extra[label] = self._array(label)
        for wanted in dict.fromkeys(
            (options.weight, options.offset, options.exposure, options.cluster_by, options.fold_by)
        ):
            if extra and (name := self._find(wanted)):
                extra[name] = self._array(name)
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
