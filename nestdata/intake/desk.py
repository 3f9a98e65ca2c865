"""Does the errands of a scan, one piece each. The same code runs on the main node's threads and on workers.

A brief holds what the errands of one pass share, and names its step:

    profile   parse the piece, and report its labels, its levels and evidence of the columns' types
    tally     sum over its training rows; part of the profile unless rows are held out
    encode    make its final rows, and report their moments and checksums
    check     read a piece of the validation file
    score     score a model on its validation rows
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any

from nestcore.batch import Batch
from nestcore.chunks import rows_between
from nestcore.errors import InputError
from nestdata.formats.blocks import Header, Part
from nestdata.formats.pieces import Piece, open_piece
from nestdata.formats.storage import AccessError, ChangedError, Storage, changed
from nestdata.intake.holdout import MisfitError
from nestdata.intake.keepers import DiskKeeper, Keeper, MemoryKeeper, segments
from nestdata.intake.parsing import Legend, Parser, Reading
from nestdata.intake.recipe import Parcel, Recipe, Split, encoding_from_json
from nestdata.intake.segment_files import Extent, SegmentFiles, overlapping
from nestdata.intake.summary import Summary
from nestdata.intake.tally import PieceTally
from nestdata.model import Model
from nestdata.new_rows import RowEncoder
from nestdata.options import DataOptions
from nestdata.validation import Totals

Opener = Callable[[Piece, Header, DataOptions], AbstractContextManager[Part]]


def is_fault_of_data(error: Exception) -> bool:
    """Whether every reader would meet it. Another may have the right credentials, or the right file."""
    return isinstance(error, InputError) and not isinstance(error, AccessError | ChangedError)


def files_under(guard: Callable[[str], str] | None) -> Opener:
    storage = Storage(guard)
    return lambda piece, header, options: open_piece(piece, header, options, storage)


class _Scan:
    """What a desk remembers from one pass to the next."""

    def __init__(self, stored: Parcel, keeper: Keeper) -> None:
        self.name, self.reading, self.keeper = stored["name"], Reading.from_json(stored), keeper
        self.legends: dict[int, Legend] = {}
        self.too_large: set[int] = set()


class Desk:
    def __init__(
        self,
        opener: Opener,
        files: tuple[SegmentFiles, SegmentFiles] | None = None,
        advanced: Callable[[int], None] = lambda rows: None,
    ) -> None:
        """`files` take the parsed rows, and final ones that cannot replace those. Without them, pieces
        stay in memory or are parsed again. `advanced` hears of every block, and may raise to stop."""
        self._opener, self._files, self._advanced = opener, files, advanced
        self._scan: _Scan | None = None
        self._prepared: tuple[str, Any] = "", None
        self._checked = DiskKeeper(files[1]) if files else None
        self._lock = threading.RLock()

    def run(self, brief: Parcel, errand: Parcel) -> Parcel:
        steps = {
            "profile": self._profile,
            "tally": self._tally,
            "encode": self._encode,
            "check": self._check,
            "score": self._score,
        }
        with _unchanged(errand):
            return steps[brief["step"]](brief, errand)

    def rows(self, way: Parcel, start: int, stop: int) -> Iterator[Batch]:
        """Final rows start…stop−1. `way` is the brief of the encode pass, with its errands."""
        for index, *bounds in overlapping((errand["rows"] for errand in way["errands"]), start, stop):
            with _unchanged(errand := way["errands"][index]):
                blocks = self._recipe(way).training_rows(*self._parsed(way, errand), errand)
                yield from rows_between(chain.from_iterable(blocks), *bounds)

    def validation_rows(self, brief: Parcel, errand: Parcel) -> Iterator[Batch]:
        """`brief` is that of the check pass, or for held-out rows that of the encode pass."""
        if "recipe" in brief:
            return self._recipe(brief).held_out_rows(*self._parsed(brief, errand), errand)
        if self._checked and (kept := self._checked.blocks(errand["index"])) is not None:
            return chain.from_iterable(kept)
        return self._new_rows(brief, errand, self._row_encoder(brief))

    def _profile(self, brief: Parcel, errand: Parcel) -> Parcel:
        scan = self._scan_of(brief)
        reading, index = scan.reading, errand["index"]
        tally = None if reading.options.validation_fraction else PieceTally(reading)
        with self._opener(Piece.from_json(errand["piece"]), reading.header, reading.options) as part:
            if part.is_empty:
                return {}
            parser = Parser(reading, part)
            blocks = self._counted(parser.blocks())
            scan.keeper.keep(index, map(tally.add, blocks) if tally else blocks, reading.most_classes)
            legend, findings = parser.findings()
        scan.legends[index] = legend
        return findings | {"tally": tally and tally.to_parcel(legend)}

    def _tally(self, brief: Parcel, errand: Parcel) -> Parcel:
        reading = self._scan_of(brief).reading
        split: Split = self._once(brief, lambda: Split(reading, brief["split"]))
        (blocks, legend), tally = self._parsed(brief, errand), PieceTally(reading)
        for batch in split.rows(blocks, legend, errand):
            tally.add(batch)
        return tally.to_parcel(legend)

    def _encode(self, brief: Parcel, errand: Parcel) -> Parcel:
        recipe, keeper = self._recipe(brief), self._scan_of(brief).keeper
        summary = Summary(recipe.rows, recipe.encoding.n_features, recipe.classes)
        blocks, legend = self._parsed(brief, errand)
        row, extents = sum(errand["trained_before"]), list[Extent]()
        for block in recipe.training_rows(blocks, legend, errand):
            self._advanced(0)
            for segment in block:
                summary.add(segment, row)
                row += segment.rows
            if recipe.keeps_shape and isinstance(keeper, DiskKeeper):
                extents.append(extent := keeper.extents(errand["index"])[len(extents)])
                keeper.files.revise(extent, block, recipe.classes)
            elif self._files:
                extents.append(self._files[1].append(block, recipe.classes))
        if row != sum(errand["trained_before"]) + errand["rows"]:
            raise MisfitError("another number of rows than the scan found")
        return summary.to_parcel() | {"extents": extents}

    def _check(self, brief: Parcel, errand: Parcel) -> Parcel:
        encoder = self._row_encoder(brief)
        batches = self._new_rows(brief, errand, encoder)
        if self._checked:
            self._checked.keep(errand["index"], batches, len(brief["classes"]))
        rows = self._checked.extents(errand["index"]) if self._checked else batches
        return {"rows": sum(part.rows for part in rows), "remarks": encoder.remarks.to_json()}

    def _score(self, brief: Parcel, errand: Parcel) -> Parcel:
        encoding = self._recipe(brief).encoding if "recipe" in brief else self._encoding(brief)
        totals = Totals(Model(encoding, **brief["model"])).add(self.validation_rows(brief, errand))
        return totals.to_json()

    def _new_rows(self, brief: Parcel, errand: Parcel, encoder: RowEncoder) -> Iterator[Batch]:
        piece, header = Piece.from_json(errand["piece"]), Header.from_json(brief["header"])
        with self._opener(piece, header, encoder.options) as part:
            if not part.is_empty:
                yield from self._counted(encoder.labelled(part))

    def _parsed(self, brief: Parcel, errand: Parcel) -> tuple[Iterable[list[Batch]], Legend]:
        scan, index = self._scan_of(brief), errand["index"]
        blocks = scan.keeper.blocks(index)
        if index not in scan.legends or (blocks is None and index not in scan.too_large):
            self._profile(brief, errand)
            if (blocks := scan.keeper.blocks(index)) is None:
                scan.too_large.add(index)
        return self._streamed(scan.reading, errand) if blocks is None else blocks, scan.legends[index]

    def _streamed(self, reading: Reading, errand: Parcel) -> Iterator[list[Batch]]:
        with self._opener(Piece.from_json(errand["piece"]), reading.header, reading.options) as part:
            yield from map(segments, self._counted(Parser(reading, part).blocks()))

    def _counted(self, blocks: Iterable[Batch]) -> Iterator[Batch]:
        for block in blocks:
            self._advanced(block.rows)
            yield block

    def _scan_of(self, brief: Parcel) -> _Scan:
        with self._lock:
            if not self._scan or self._scan.name != brief["reading"]["name"]:
                keeper = DiskKeeper(self._files[0]) if self._files else MemoryKeeper(brief.get("keep", 1))
                self._scan = _Scan(brief["reading"], keeper)
            return self._scan

    def _recipe(self, brief: Parcel) -> Recipe:
        recipe: Recipe = self._once(brief, lambda: Recipe(self._scan_of(brief).reading, brief["recipe"]))
        return recipe

    def _encoding(self, brief: Parcel) -> Any:
        return self._once(brief, lambda: encoding_from_json(brief))

    def _row_encoder(self, brief: Parcel) -> RowEncoder:
        return RowEncoder(self._encoding(brief), DataOptions.from_json(brief["options"]))

    def _once(self, brief: Parcel, prepare: Callable[[], Any]) -> Any:
        """A million levels take a while to unpack, so that is done once for each brief."""
        with self._lock:
            if self._prepared[0] != brief["name"]:
                self._prepared = brief["name"], prepare()
            return self._prepared[1]


@contextmanager
def _unchanged(errand: Parcel) -> Iterator[None]:
    """A file can be replaced within the grain of its time stamp. Then its rows may no longer fit."""
    try:
        yield
    except MisfitError:
        raise changed(Piece.from_json(errand["piece"]).file) from None
