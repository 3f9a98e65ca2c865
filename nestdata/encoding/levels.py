"""The levels of text columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from nestdata.encoding.spelling import is_plain_number, read_number, resembles_number
from nestdata.formats.blocks import Cells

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


_DATE_OR_MEASURE = re.compile(
    r"\d{1,4}[-/.:]\d\d?[-/.:]\d.*|\d\d?:\d\d|-?\d[\d.,]*+ \D{1,8}|\d\d?[- ]\w{3}[- ]\d+"
)


def mostly_numbers(cells: Cells, earlier_numbers: int, missing: Collection[str]) -> bool:
    """Whether the words in a column are strays, judged by its cells and by its distinct values."""
    numbers, words = [], []
    for text, count in zip(cells.texts, cells.counts(), strict=True):
        if resembles_number(text):
            numbers.append(count)
        elif read_number(text, None, missing) is None:
            words.append(count)
    if not numbers and not earlier_numbers:
        return False
    return earlier_numbers + sum(numbers) >= sum(words) or len(numbers) > 2 * len(words)


def doubt_about(levels: Sequence[str], rows: int, is_category: bool) -> str | None:
    """Why a column of text is probably not a category. The file's own word that it is one counts a little."""
    if len(levels) <= FEW_LEVELS or (is_category and not nearly_all_differ(len(levels), rows)):
        return None
    sample = levels[:: 1 + len(levels) // 1000]
    if 2 * sum(map(resembles_number, sample)) > len(sample):
        return "numbers mixed with words"
    if 2 * sum(bool(_DATE_OR_MEASURE.fullmatch(level)) for level in sample) > len(sample):
        return "dates, times or numbers with units"
    return "an ID or free text" if nearly_all_differ(len(levels), rows) else None
