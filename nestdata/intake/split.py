"""Tells the training rows from those that are held out, and sums over the former."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch
from nestdata.encoding.labels import Classes
from nestdata.intake.executor import Pass
from nestdata.intake.holdout import Holdout
from nestdata.intake.parsing import Findings, Schema, numbers_and_codes, strata
from nestdata.intake.reader import MisfitError, ParsedPiece, PieceReader, PlacedPiece
from nestdata.intake.tally import BlockTally


def classes_of_codes(classes: Classes | None, findings: Findings) -> NDArray[np.int32]:
    positions = [classes.position(text) if classes else 0 for text in findings.labels]
    if None in positions:
        raise MisfitError("a label that the scan did not find")
    return np.array(positions, np.int32)


@dataclass(frozen=True)
class Split:
    schema: Schema
    classes: Classes | None
    """None where the labels are quantities."""
    class_rows: list[int]

    @cached_property
    def _holdout(self) -> Holdout:
        options = self.schema.options
        return Holdout(self.class_rows, options.validation_fraction or 0.0, options.seed)

    def rows(
        self, placed: PlacedPiece, reader: PieceReader, held_out: bool = False
    ) -> tuple[Iterator[list[Batch]], ParsedPiece]:
        """The segments of each block, still in the piece's codes."""
        blocks, parsed = reader.parsed(self.schema, placed)
        if not self.schema.options.validation_fraction:
            return iter(blocks), parsed
        classes, flags = classes_of_codes(self.classes, parsed.findings), self._holdout.after(placed.before)
        chosen = (block.where(flags.draw(classes[strata(block)]) == held_out) for (block,) in blocks)
        return ([block] for block in chosen if block.rows), parsed


@dataclass(frozen=True)
class PieceTally:
    tallies: list[BlockTally]
    levels: list[list[str]]
    """For each text column, those that its training rows have."""


@dataclass(frozen=True)
class TallyPass(Pass[PieceTally]):
    """Which rows are held out depends on the classes of all, so their tally takes a pass of its own."""

    split: Split
    label_counts: dict[str, list[int]]
    """By the index of each piece, the rows of each of its labels."""

    result_type = PieceTally

    def run(self, placed: PlacedPiece, reader: PieceReader) -> PieceTally:
        blocks, parsed = self.split.rows(placed, reader)
        levels, tallies = parsed.findings.evidence.levels, []
        seen = [np.zeros(len(texts), np.bool_) for texts in levels]
        for (block,) in blocks:
            tallies.append(BlockTally.of(block))
            for flags, codes in zip(seen, numbers_and_codes(block)[1], strict=True):
                flags[codes if len(flags) else []] = True
        return PieceTally(
            tallies,
            [[texts[at] for at in np.flatnonzero(flags)] for texts, flags in zip(levels, seen, strict=True)],
        )

    def fits(self, placed: PlacedPiece, result: PieceTally) -> bool:
        schema, counts = self.split.schema, self.label_counts[str(placed.index)]
        return (
            all(tally.fits(schema, len(counts)) for tally in result.tallies)
            and sum(tally.rows.sum() for tally in result.tallies) <= sum(counts)
            and len(result.levels) == len(schema.kinds.text)
        )
