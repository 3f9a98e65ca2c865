"""The passes over validation rows: a file is checked before training, and the model is scored after it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from nestcore.batch import Batch, Floats
from nestdata.encoding.features import Encoding
from nestdata.encoding.remarks import Remarks
from nestdata.formats.blocks import Header
from nestdata.intake.encode import EncodePass
from nestdata.intake.executor import Pass, unchanged
from nestdata.intake.reader import PieceReader, PlacedPiece
from nestdata.model import Model
from nestdata.new_rows import RowEncoder
from nestdata.options import DataOptions
from nestdata.validation import Totals


@dataclass(frozen=True)
class CheckPass(Pass[Remarks]):
    header: Header
    options: DataOptions
    encoding: Encoding

    result_type = Remarks
    parses = True

    def run(self, placed: PlacedPiece, reader: PieceReader) -> Remarks:
        encoder, stored = RowEncoder(self.encoding, self.options), []
        for batch in self.rows(placed, reader, encoder):
            reader.advanced(batch.rows)
            stored += [reader.spool.final.store([batch])] if reader.spool else []
        if stored and not encoder.remarks.unseen:  # what those stand for is known only after the fit
            reader.checked[placed.index] = stored
        return encoder.remarks

    def fits(self, placed: PlacedPiece, result: Remarks) -> bool:
        return result.rows >= 0 and result.unseen.keys() <= result.examples.keys()

    def rows_in(self, result: Remarks) -> int:
        return result.rows

    def rows(self, placed: PlacedPiece, reader: PieceReader, encoder: RowEncoder) -> Iterator[Batch]:
        with reader.open(placed.piece, self.header, encoder.options) as part:
            yield from encoder.labelled(part)


@dataclass(frozen=True)
class Validation:
    """The rows to validate on: those that the encoding pass left out, or a file's."""

    origin: EncodePass | CheckPass
    pieces: list[PlacedPiece]

    def rows(self, placed: PlacedPiece, reader: PieceReader, fitted: Encoding) -> Iterator[Batch]:
        """`fitted` is the model's encoding, which may know more than the one that it was trained with."""
        with unchanged(placed):
            if isinstance(self.origin, EncodePass):
                yield from self.origin.held_out_rows(placed, reader, fitted)
            elif placed.index in reader.checked:
                yield from (batch for stored in reader.checked[placed.index] for batch in stored.read())
            else:
                yield from self.origin.rows(placed, reader, RowEncoder(fitted, self.origin.options))


@dataclass(frozen=True)
class ScorePass(Pass[dict[str, Any]]):
    """Its result is `Totals.to_json`."""

    validation: Validation
    encoding: Encoding
    coef: Floats
    intercept: Floats
    family: dict[str, Any]
    confirm: bool = False
    """Whether a worker's result counts only if another's agrees."""

    result_type = dict[str, Any]

    @cached_property
    def _model(self) -> Model:
        return Model(self.encoding, self.coef, self.intercept, **self.family)

    def run(self, placed: PlacedPiece, reader: PieceReader) -> dict[str, Any]:
        return Totals(self._model).add(self.validation.rows(placed, reader, self.encoding)).to_json()

    def fits(self, placed: PlacedPiece, result: dict[str, Any]) -> bool:
        return bool(self.figures(result)[0] >= 0)

    def figures(self, result: dict[str, Any]) -> Floats:
        return Totals(self._model).add_json(result).figures()
