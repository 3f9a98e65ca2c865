"""Reads the feature columns of one piece as given kinds, and gathers the evidence for deciding the kinds."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.notes import advice
from nestcore.wording import quoted
from nestdata import limits
from nestdata.encoding.levels import Vocabulary
from nestdata.encoding.roles import align, as_argument
from nestdata.encoding.texts import TextReader
from nestdata.encoding.values import Spelled, check_range, read_numbers
from nestdata.formats.blocks import Block, Header, Part
from nestdata.options import DataOptions
from nestdata.spelling import BOOLEANS, is_padded, resembles_number
from nestdata.times import SECONDS, is_clock


@dataclass(frozen=True)
class Kinds:
    """Positions in the header, of features only."""

    numeric: list[int]
    text: list[int]
    padded: list[int] = field(default_factory=list)
    """Those of `numeric` that are known to be numbers in spite of leading zeros."""
    hashed: list[int] = field(default_factory=list)
    """Those of `text` whose codes are buckets."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Kinds":
        return cls(**stored)


@dataclass(frozen=True)
class ColumnEvidence:
    """What one piece shows. All of it adds up over pieces, so the sum does not depend on the cut."""

    rows: int
    gaps: list[int]
    """For each numeric column, the cells that gave no number."""
    oddities: dict[str, dict[str, int]]
    """By position in the header: `words`, `malformed`, `booleans`, `padded`, `clocks`, or cells in a unit."""
    levels: list[list[str]]
    """For each text column, the text of each code. A hashed one has none."""
    counts: list[list[int]]
    marked: list[int]
    """Columns that this piece's file marks as text or as categories."""
    null_words: list[str]
    source: str = ""
    orders: list[list[str]] = field(default_factory=list)
    """For each text column, its levels in the order that the file declares, if it does."""

    def to_json(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ColumnEvidence":
        return cls(**stored)


def check_levels(header: Header, vocabularies: dict[int, Vocabulary]) -> None:
    if (
        sum(map(len, vocabularies.values())) > limits.MAX_LEVELS
        or sum(vocabulary.characters for vocabulary in vocabularies.values()) > limits.MAX_LEVEL_CHARACTERS
    ):
        largest = max(vocabularies, key=lambda at: vocabularies[at].characters)
        remedy = advice(
            f"give --hash {as_argument(header, [largest])} to train on it without a list of levels, --drop "
            "it if it is an ID or free text, or give it to --numeric if it holds numbers",
            f"give hash={[header.names[largest]]!r} to train on it without a list of levels, or leave it out",
        )
        raise InputError(
            f"{header.source}: the text columns pass the limit of {limits.MAX_LEVELS:,} levels or "
            f"{limits.MAX_LEVEL_CHARACTERS:,} characters in their names; the largest is "
            f"{quoted(header.names[largest])}, so {remedy}"
        )


def _oddities(spelled: Spelled, missing: Collection[str]) -> Counter[str]:
    found: Counter[str] = Counter()
    words = set(spelled.words)
    counts: Iterable[int] = spelled.cells.counts().tolist()
    for code, (text, count) in enumerate(zip(spelled.cells.texts, counts, strict=True)):
        if code in words:
            found["malformed" if resembles_number(text) else "words"] += count
        elif code in spelled.units:
            found[spelled.units[code]] += count
            if is_clock(text):
                found["clocks"] += count
        elif text not in missing and (is_padded(text) or text.lower() in BOOLEANS):
            found["padded" if is_padded(text) else "booleans"] += count
    return found


class ColumnReader:
    def __init__(self, header: Header, kinds: Kinds, options: DataOptions, part: Part) -> None:
        self.positions = align(header, part)
        self.has_gaps = False
        self._header = header
        self._kinds = kinds
        self._missing = options.missing
        self._part = part
        self._rows = 0
        self._gaps = np.zeros(len(kinds.numeric), np.int64)
        self._oddities: dict[int, Counter[str]] = {}
        self._texts = {
            at: TextReader(part.decimal, options.missing, options.hash_bits if at in kinds.hashed else None)
            for at in kinds.text
        }

    @property
    def code_counts(self) -> list[int]:
        """For each text column, the number of codes that its rows so far are among."""
        return [text.code_count for text in self._texts.values()]

    def read(self, block: Block) -> tuple[Floats, NDArray[np.int32]]:
        """The numeric columns, with NaN for gaps and words; and the text columns as this reader's codes."""
        self._rows += block.rows
        return self._numbers(block), self._codes(block)

    def _numbers(self, block: Block) -> Floats:
        positions = [self.positions[at] for at in self._kinds.numeric]
        numbers, spelled = read_numbers(self._part, block, positions, self._missing)
        for index, found in spelled.items():
            if oddities := _oddities(found, self._missing):
                self._oddities.setdefault(self._kinds.numeric[index], Counter()).update(oddities)
            if found.words:  # the column is text or is refused, so Infinity and 1e999 do not matter
                np.clip(numbers[:, index], -1, 1, out=numbers[:, index])
        gaps = check_range(self._part, block, positions, numbers)
        for index, position in enumerate(positions if self._part.durations else ()):
            if position in self._part.durations and index not in spelled:
                timed = block.rows - int(gaps[index])
                self._oddities.setdefault(self._kinds.numeric[index], Counter())[SECONDS] += timed
        self._gaps += gaps
        self.has_gaps |= bool(gaps.any())
        return numbers

    def _codes(self, block: Block) -> NDArray[np.int32]:
        codes = np.empty((block.rows, len(self._texts)), np.int32, order="F")
        for index, (at, text) in enumerate(self._texts.items()):
            codes[:, index] = text.read(block, self.positions[at])
        check_levels(self._header, {at: text.vocabulary for at, text in self._texts.items()})
        return codes

    def evidence(self) -> ColumnEvidence:
        marked = {*self._part.text, *self._part.categorical}
        return ColumnEvidence(
            self._rows,
            self._gaps.tolist(),
            {str(at): dict(found) for at, found in self._oddities.items()},
            [list(text.vocabulary.codes) for text in self._texts.values()],
            [text.counts.tolist() for text in self._texts.values()],
            [at for at, position in enumerate(self.positions) if position in marked] if self._rows else [],
            sorted(self._part.null_words),
            self._part.source,
            [text.declared for text in self._texts.values()],
        )
