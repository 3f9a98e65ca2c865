"""Turns the cells of one text column into codes. Each distinct text is looked at once."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestdata.encoding.levels import Vocabulary, buckets_of
from nestdata.formats.blocks import Block, Dictionary
from nestdata.spelling import spelling_of

Coder: TypeAlias = Callable[[list[str]], Sequence[int] | NDArray[np.int32]]
_UNKNOWN = -2


class CellCoder:
    """Follows a column from block to block, and keeps the codes of the entries of the file's dictionary."""

    def __init__(self, coder: Coder) -> None:
        self._coder = coder
        self._entries: Any = None
        self._codes = np.zeros(0, np.int32)
        """Of each entry, and last of the empty cell."""
        self.declared: dict[str, None] = {}
        """The entries in the order that the file declares for them, if it does."""

    def read(self, block: Block, position: int) -> NDArray[np.int32]:
        if (dictionary := block.dictionary(position)) is None:
            cells = block.cells(position)
            return np.asarray(self._coder(cells.texts), np.int32).take(cells.codes)
        self._follow(dictionary)
        codes = self._codes.take(dictionary.indices)
        if codes.min() > _UNKNOWN:
            return codes
        rows = np.flatnonzero(codes == _UNKNOWN)
        indices = dictionary.indices[rows]
        new = np.sort(indices)
        new = new[np.append(True, new[1:] != new[:-1])]
        self._codes[new] = self._coder([""] * int(new[0] < 0) + dictionary.texts(new[new >= 0]))
        codes[rows] = self._codes.take(indices)
        return codes

    def _follow(self, dictionary: Dictionary) -> None:
        """A Parquet reader repeats a dictionary, or extends it, until the row group ends."""
        entries, earlier = dictionary.entries, self._entries
        kept = len(earlier) if earlier is not None and entries[: len(earlier)].equals(earlier) else 0
        if kept < len(entries) or not kept:
            self._entries, unknown = entries, np.full(len(entries) + 1 - kept, _UNKNOWN, np.int32)
            self._codes = np.concatenate([self._codes[:kept], unknown])
            if dictionary.is_declared:
                self.declared |= dict.fromkeys(dictionary.texts(np.arange(kept, len(entries))))


def hashing(bits: int, decimal: str | None, missing: Collection[str]) -> Coder:
    return lambda texts: buckets_of((spelling_of(text, decimal, missing) for text in texts), bits)


class TextReader:
    """Of one piece of training data. Its codes count the levels in the order in which they turn up."""

    def __init__(self, decimal: str | None, missing: Collection[str], bits: int | None = None) -> None:
        """With `bits` the codes are buckets, and nothing is remembered of the levels."""
        self._decimal, self._missing, self._bits = decimal, missing, bits
        self._cells = CellCoder(hashing(bits, decimal, missing) if bits else self._numbered)
        self._code_of_text: dict[str, int] = {}
        self.vocabulary = Vocabulary()
        self.counts = np.zeros(0, np.int64)

    @property
    def code_count(self) -> int:
        return 1 << self._bits if self._bits else len(self.vocabulary)

    @property
    def declared(self) -> list[str]:
        return [] if self._bits else self._spelled(self._cells.declared)

    def read(self, block: Block, position: int) -> NDArray[np.int32]:
        codes = self._cells.read(block, position)
        if not self._bits:
            counts = np.bincount(codes, minlength=len(self.vocabulary))
            counts[: len(self.counts)] += self.counts
            self.counts = counts
        return codes

    def _numbered(self, texts: list[str]) -> list[int]:
        known = self._code_of_text
        if new := [text for text in texts if text not in known]:
            known.update(zip(new, self.vocabulary.add(self._spelled(new)).tolist(), strict=True))
        return list(map(known.__getitem__, texts))

    def _spelled(self, texts: Collection[str]) -> list[str]:
        return [spelling_of(text, self._decimal, self._missing) for text in texts]
