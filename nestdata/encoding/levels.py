"""Collects the levels of text columns, and tells categories from numbers and identifiers."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from nestdata.encoding.spelling import read_number, resembles_number
from nestdata.formats.blocks import Cells

_FEW_LEVELS = 20
_DATE_OR_MEASURE = re.compile(
    r"\d{1,4}[-/.:]\d\d?[-/.:]\d.*|\d\d?:\d\d|-?\d[\d.,]*+ \D{1,8}|\d\d?[- ]\w{3}[- ]\d+"
)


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


def nearly_all_differ(distinct: int, rows: int) -> bool:
    return distinct > max(_FEW_LEVELS, rows / 2)


def doubt_about(levels: Sequence[str], rows: int, is_category: bool) -> str | None:
    """Why a column of text is probably not a category. The file's own word that it is one counts a little."""
    if len(levels) <= _FEW_LEVELS or (is_category and not nearly_all_differ(len(levels), rows)):
        return None
    sample = levels[:: 1 + len(levels) // 1000]
    if 2 * sum(map(resembles_number, sample)) > len(sample):
        return "numbers mixed with words"
    if 2 * sum(bool(_DATE_OR_MEASURE.fullmatch(level)) for level in sample) > len(sample):
        return "dates, times or numbers with units"
    return "an ID or free text" if nearly_all_differ(len(levels), rows) else None


def lookalikes(texts: Iterable[str]) -> tuple[str, str] | None:
    """Two texts that differ only in letter case, character width or a final full stop."""
    seen: dict[str, str] = {}
    for text in texts:
        key = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
        if (other := seen.setdefault(key, text)) != text:
            return other, text
    return None
