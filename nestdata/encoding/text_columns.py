"""Settles a text column from what all pieces showed: its levels, their declared order and its reference."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from nestcore.errors import InputError
from nestcore.notes import Note, option, warning
from nestcore.wording import listed, quoted
from nestdata.encoding.column import Column
from nestdata.encoding.levels import UNSEEN, LevelIndex, in_order
from nestdata.encoding.reader import ColumnEvidence
from nestdata.spelling import plainest


@dataclass(frozen=True)
class TextColumn:
    name: str
    spellings: list[str]
    apart: set[str]
    """Equal numbers that stay separate levels, because one file spells them in several ways."""
    declared: list[str]
    reference: str | None

    @classmethod
    def of(
        cls,
        name: str,
        index: int,
        pieces: Sequence[ColumnEvidence],
        spellings: list[str],
        reference: str | None,
    ) -> "TextColumn":
        """`index` is its place among the text columns, and `spellings` are those of all pieces."""
        files: dict[str, set[str]] = {}
        for piece in pieces if "." in "".join(spellings) else ():
            files.setdefault(piece.source, set()).update(piece.levels[index])
        apart = {text for own in files.values() for equals in _equal_numbers(own) for text in equals}
        declared = dict.fromkeys(text for piece in pieces if piece.orders for text in piece.orders[index])
        return cls(name, spellings, apart, list(declared), reference)

    def column(self, seen: Iterable[str] | None) -> Column:
        """`seen` are the spellings in the training rows, if some rows are held out."""
        spellings = self.spellings if seen is None else seen
        levels = in_order({text if text in self.apart else plainest(text) for text in spellings})
        column = Column(self.name, levels=levels, order=self._order(levels))
        if self.reference is None:
            return column
        if (code := int(LevelIndex(levels).find([self.reference])[0])) == UNSEEN:
            raise InputError(
                f"{option('reference')}: no training row has the level {quoted(self.reference)} in column "
                f"{quoted(self.name)}; its levels are {listed(levels, 20)}"
            )
        return replace(column, reference=code)

    def _order(self, levels: list[str]) -> list[int] | None:
        """The missing level stays first, and those that no file declares come last."""
        if not self.declared:
            return None
        codes = LevelIndex(levels).find(["", *self.declared])
        order = list(dict.fromkeys([*codes[codes != UNSEEN].tolist(), *range(len(levels))]))
        return None if order == sorted(order) else order

    def notes(self) -> list[Note]:
        remark = "are equal numbers, but separate levels; write them alike to make them one"
        examples = sorted(map(sorted, _equal_numbers(self.apart)))[:1]
        return [warning(f"check {quoted(self.name)}: {listed(equals)} {remark}") for equals in examples]


def _equal_numbers(spellings: set[str]) -> list[list[str]]:
    """Each group of two or more that spell the same whole number."""
    groups: dict[str, list[str]] = {}
    for text in spellings:
        if (plain := plainest(text)) != text:
            groups.setdefault(plain, [plain] if plain in spellings else []).append(text)
    return [group for group in groups.values() if len(group) > 1]
