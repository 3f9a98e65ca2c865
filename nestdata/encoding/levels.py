"""The levels of text columns."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from nestdata.spelling import NULL_WORDS, is_plain_number, plainest

FEW_LEVELS = 20
UNSEEN = -1
HASH = "murmur3_x86_32"
"""MurmurHash3 with seed 0, of a level's UTF-8 bytes. Models store the name, so it keeps this meaning."""


class Vocabulary:
    """Numbers texts in the order in which they first appear."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.characters = 0

    def __len__(self) -> int:
        return len(self.codes)

    def add(self, texts: Iterable[str]) -> NDArray[np.int32]:
        texts, codes = list(texts), self.codes
        new = [text for text in dict.fromkeys(texts) if text not in codes]
        codes.update(zip(new, range(len(codes), len(codes) + len(new)), strict=True))
        self.characters += sum(map(len, new))
        return np.fromiter(map(codes.__getitem__, texts), np.int32, len(texts))


class LevelIndex:
    """Finds the level of a spelling: the very same, or else an equal number."""

    def __init__(self, levels: Sequence[str], null_words: Collection[str] = ()) -> None:
        """`null_words` stand for the missing level too, unless they are levels themselves."""
        self._codes = codes = dict(zip(levels, range(len(levels)), strict=True))
        for level in levels:
            if "." in level:
                codes.setdefault(plainest(level), codes[level])
        for word in null_words if "" in codes else ():
            codes.setdefault(word, codes[""])

    def __contains__(self, spelling: str) -> bool:
        return spelling in self._codes

    def find(self, spellings: Iterable[str]) -> NDArray[np.int32]:
        codes = self._codes
        found = [codes[text] if text in codes else codes.get(plainest(text), UNSEEN) for text in spellings]
        return np.array(found, np.int32)


def buckets_of(spellings: Iterable[str], bits: int) -> NDArray[np.int32]:
    """The lowest bits of each hash. No list tells how training spelled them, so 2.0 is 2 and NA is a gap."""
    from mmh3 import hash as murmur3

    levels = ("" if text in NULL_WORDS else plainest(text) for text in spellings)
    hashes = np.array([murmur3(level.encode(errors="replace")) for level in levels], np.int32)
    return hashes & np.int32((1 << bits) - 1)


def in_order(levels: Iterable[str]) -> list[str]:
    """By value if all are numbers, and otherwise as text. The missing level comes first."""
    ordered = sorted(levels)
    if all(is_plain_number(level) for level in ordered if level):
        ordered.sort(key=lambda level: float(level or "-inf"))
    return ordered


def nearly_all_differ(distinct: int, rows: int) -> bool:
    return distinct > max(FEW_LEVELS, rows / 2)


def appearance(text: str) -> str:
    """The same for texts that differ only in letter case, character width or a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def lookalikes(texts: Collection[str]) -> tuple[str, str] | None:
    if (joined := "".join(texts)).isascii() and joined.islower() and "." not in joined:
        return None  # each is its own appearance
    seen: dict[str, str] = {}
    for text in texts:
        if (other := seen.setdefault(appearance(text), text)) != text:
            return other, text
    return None
