"""Groups of rows that share a cell, such as the clusters of standard errors or what stays in one fold.

Each row gets a key that depends on its cell alone, so pieces are read apart and no names have to be merged.
A whole number is its own key, however a file writes it. Any other text is hashed to 64 bits, which among a
million groups confuses two in one of 30 million tables.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from nestcore.errors import InputError
from nestcore.notes import option
from nestcore.wording import counted
from nestdata.encoding.values import cell_place
from nestdata.formats.blocks import Block, Part
from nestdata.spelling import level_of

MAX_GROUPS = 2**22
Keys = NDArray[np.int64]
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


def read_keys(part: Part, block: Block, position: int, flag: str) -> Keys:
    numbers, unread = block.numbers([position])
    if not unread and ((np.abs(numbers) < 1e15) & (numbers % 1 == 0)).all():
        return numbers[:, 0].astype(np.int64)
    cells = block.cells(position)
    if absent := [code for code, text in enumerate(cells.texts) if text in ("", "NA", "NaN", "nan")]:
        row, text = cells.first_row(absent)
        if not text or any(_WHOLE.fullmatch(other) for other in cells.texts):  # NA is also a country
            raise InputError(
                f"{cell_place(part, block, row, position)}: the cell is missing, and {_named(flag)} needs "
                "a group for every row"
            )
    keys = np.array([key_of(level_of(text, part.decimal)) for text in cells.texts], np.int64)
    return keys.take(cells.codes)


def key_of(level: str) -> int:
    if _WHOLE.fullmatch(level):
        return int(level)
    digest = blake2b(level.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


@dataclass(frozen=True, eq=False)
class Groups:
    keys: Keys
    """Sorted, and all different."""

    @classmethod
    def of(cls, pieces: Iterable[Keys], flag: str) -> "Groups":
        keys = np.sort(np.concatenate([np.zeros(0, np.int64), *pieces]))
        keys = np.delete(keys, np.flatnonzero(keys[1:] == keys[:-1]))
        if not 2 <= len(keys) <= MAX_GROUPS:
            raise InputError(
                f"{_named(flag)} needs from 2 to {MAX_GROUPS:,} groups, and its column has "
                f"{counted(len(keys), 'different value')}"
            )
        return cls(keys)

    def __len__(self) -> int:
        return len(self.keys)

    def numbers(self, keys: Keys) -> NDArray[np.int32]:
        """From 0, without gaps."""
        return np.searchsorted(self.keys, keys).astype(np.int32)

    def folds(self, keys: Keys, folds: int, seed: int) -> NDArray[np.int32]:
        """The groups are dealt out in turn: each run of as many as there are folds gives one to each fold."""
        if len(self) < folds:
            raise InputError(
                f"{option('folds')} is {folds}, and {option('fold-by')} has only {len(self)} groups"
            )
        runs, places = np.divmod(self.numbers(keys).astype(np.uint64), np.uint64(folds))
        # SplitMix64 turns each run round by a different amount, so that no period in the keys picks a fold.
        turns = (runs + np.uint64(seed % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            turns = (turns ^ (turns >> np.uint64(shift))) * np.uint64(factor)
        return np.asarray((places + (turns >> np.uint64(32))) % np.uint64(folds), np.int32)


def _named(flag: str) -> str:
    return option(flag.removeprefix("--"))
