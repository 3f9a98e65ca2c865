"""Merges the levels of all pieces as their results come, so that memory does not grow with the pieces."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nestdata.encoding.levels import Vocabulary
from nestdata.encoding.reader import ColumnEvidence, Kinds, check_levels
from nestdata.formats.blocks import Header
from nestdata.spelling import plainest


class _Column:
    def __init__(self) -> None:
        self.vocabulary = Vocabulary()
        self._counts = np.zeros(0, np.int64)
        self._firsts = np.zeros(0, np.int64)
        """Where each level first appears: the piece in the upper half of the bits, and its code there."""
        self._present: dict[int, bytes] = {}
        """For each piece, a bit for each level."""

    def add(self, piece: int, levels: list[str], counts: list[int]) -> None:
        codes = self.vocabulary.add(levels)
        added = 0, len(self.vocabulary) - len(self._counts)
        self._counts, self._firsts = (
            np.pad(self._counts, added),
            np.pad(self._firsts, added, constant_values=2**62),
        )
        np.add.at(self._counts, codes, np.array(counts, np.int64))
        np.minimum.at(self._firsts, codes, (piece << 32) + np.arange(len(codes)))
        self._present[piece] = np.packbits(np.bincount(codes) > 0).tobytes()

    def by_piece(self) -> Iterator[tuple[list[str], list[int]]]:
        """The levels that first appear in each piece, with their rows in all pieces.

        Whether 2 and 2.0 are one level depends on the files that have them, so such are always listed.
        """
        texts, order = list(self.vocabulary.codes), np.argsort(self._firsts)
        owners, rivals = self._firsts[order] >> 32, np.zeros(0, np.intp)
        if "." in "".join(texts):
            spellings = Counter(map(plainest, texts))
            rivals = np.flatnonzero([spellings[plainest(text)] > 1 for text in texts])
        for piece, bits in sorted(self._present.items()):
            new = order[slice(*owners.searchsorted([piece, piece + 1]))]
            is_present = np.unpackbits(np.frombuffer(bits + b"\0", np.uint8), count=len(texts))[rivals] > 0
            again = rivals[is_present & (self._firsts[rivals] >> 32 != piece)].tolist()
            yield (
                [texts[code] for code in new.tolist() + again],
                self._counts[new].tolist() + [0] * len(again),
            )


class LevelCounts:
    def __init__(self, header: Header, kinds: Kinds) -> None:
        self._header = header
        self._columns = {at: _Column() for at in kinds.text}
        self._evidence: dict[int, ColumnEvidence] = {}
        self._orders: list[list[list[str]]] = []

    def take(self, piece: int, evidence: ColumnEvidence) -> ColumnEvidence:
        """In any order of the pieces. Returns the evidence without its levels."""
        for column, levels, counts in zip(
            self._columns.values(), evidence.levels, evidence.counts, strict=True
        ):
            column.add(piece, levels, counts)
        check_levels(self._header, {at: column.vocabulary for at, column in self._columns.items()})
        if evidence.orders not in self._orders:
            self._orders.append(evidence.orders)
        orders = self._orders[self._orders.index(evidence.orders)]
        self._evidence[piece] = replace(evidence, levels=[], counts=[], orders=orders)
        return self._evidence[piece]

    def evidence(self) -> list[ColumnEvidence]:
        """In the order of the pieces. It leads to the same verdict as what was taken."""
        columns, evidence = [column.by_piece() for column in self._columns.values()], []
        for piece in sorted(self._evidence):
            own = [next(column) for column in columns]
            levels, counts = [levels for levels, _ in own], [counts for _, counts in own]
            evidence.append(replace(self._evidence[piece], levels=levels, counts=counts))
        return evidence
