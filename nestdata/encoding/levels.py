"""The levels of text columns."""

import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from nestdata.encoding.spelling import is_plain_number

FEW_LEVELS = 20


class Vocabulary:
    """Numbers texts in the order in which they first appear."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.characters = 0

    def __len__(self) -> int:
        return len(self.codes)

    def add(self, texts: Iterable[str]) -> NDArray[np.int32]:
        codes = []
        for text in texts:
            if text not in self.codes:
                self.codes[text] = len(self.codes)
                self.characters += len(text)
            codes.append(self.codes[text])
        return np.array(codes, np.int32)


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


def lookalikes(texts: Iterable[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for text in texts:
        if (other := seen.setdefault(appearance(text), text)) != text:
            return other, text
    return None
