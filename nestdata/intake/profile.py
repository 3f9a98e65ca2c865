"""The first pass: parses every piece, and decides from all of them which columns are numbers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata import limits
from nestdata.encoding.columns import assign_roles
from nestdata.encoding.kinds import Verdict, decide_kinds, guess_kinds
from nestdata.encoding.levels import Vocabulary
from nestdata.encoding.reader import Evidence, check_levels
from nestdata.formats.sources import Manifest, Source
from nestdata.intake.executor import Executor, Pass
from nestdata.intake.parsing import Findings, Schema
from nestdata.intake.reader import PieceReader, PlacedPiece
from nestdata.intake.tally import BlockTally

_MOST_NOTES = 12


@dataclass(frozen=True)
class PieceProfile:
    findings: Findings
    tallies: list[BlockTally]
    """None yet if rows are to be held out."""


@dataclass(frozen=True)
class ProfilePass(Pass[PieceProfile | None]):
    schema: Schema

    result_type = PieceProfile | None
    parses = True

    def run(self, placed: PlacedPiece, reader: PieceReader) -> PieceProfile | None:
        tallies: list[BlockTally] = []
        if self.schema.options.validation_fraction:
            parsed = reader.parse(self.schema, placed)
        else:
            parsed = reader.parse(self.schema, placed, lambda block: tallies.append(BlockTally.of(block)))
        if not parsed:
            return None
        found = parsed.findings
        return PieceProfile(
            replace(found, cluster_keys=np.unique(found.cluster_keys), fold_keys=np.unique(found.fold_keys)),
            tallies,
        )

    def fits(self, placed: PlacedPiece, result: PieceProfile | None) -> bool:
        if result is None:
            return True
        found, evidence, kinds = result.findings, result.findings.evidence, self.schema.kinds
        tallied = 0 if self.schema.options.validation_fraction else found.rows
        return (
            len(found.labels) == len(found.label_counts) <= limits.MAX_CLASSES
            and min([0, *found.label_counts, *evidence.gaps]) == 0
            and found.rows < 2**48
            and found.cluster_keys.ndim == found.fold_keys.ndim == 1
            and (self.schema.header.indexed or max([0, *evidence.gaps]) <= evidence.rows == found.rows)
            and (len(evidence.gaps), len(evidence.levels)) == (len(kinds.numeric), len(kinds.text))
            and list(map(len, evidence.levels)) == list(map(len, evidence.counts))
            and all(0 <= min(counts) <= max(counts) <= found.rows for counts in evidence.counts if counts)
            and evidence.oddities.keys() <= set(map(str, kinds.numeric))
            and all(tally.fits(self.schema, len(found.labels)) for tally in result.tallies)
            and sum(tally.rows.sum() for tally in result.tallies) == tallied
        )

    def rows_in(self, result: PieceProfile | None) -> int:
        return result.findings.rows if result else 0


@dataclass(frozen=True)
class Profile:
    """Of the pieces that have rows, in their order."""

    schema: Schema
    pieces: list[PlacedPiece]
    findings: list[Findings]
    """Without the levels, which are the verdict's."""
    tallies: list[list[BlockTally]]
    verdict: Verdict
    notes: list[Note]


def profile(source: Source, manifest: Manifest, executor: Executor, folds: int) -> Profile:
    header, options = manifest.header, source.options
    roles = assign_roles(header, options)
    with source.open(manifest.pieces[0], header) as part:
        kinds = guess_kinds(header, roles, options, part)
    pieces = [PlacedPiece(*each) for each in enumerate(manifest.pieces)]
    # The kinds come from the first block, so a column whose words begin late means a second pass.
    while True:
        if executor.reader.spool:
            executor.reader.spool.parsed.delete()
        found = _profile_as(Schema(header, options, kinds, folds), source, pieces, executor)
        if (kinds := found.verdict.kinds) == found.schema.kinds:
            return found


def _profile_as(schema: Schema, source: Source, pieces: list[PlacedPiece], executor: Executor) -> Profile:
    levels, results = _Levels(schema), {}
    for at, result in executor.map(ProfilePass(schema), pieces):
        if result:
            results[at] = replace(result.findings, evidence=levels.take(at, result.findings)), result.tallies
    first_files: dict[str, str] = {}
    for at in sorted(results):
        for note in results[at][0].notes:
            first_files.setdefault(note, pieces[at].piece.file.source)
    if not (filled := [at for at in sorted(results) if results[at][0].rows]):
        raise InputError(f"{source.name} has no rows; give a file with data")
    findings, tallies = map(list, zip(*(results[at] for at in filled), strict=True))
    verdict = decide_kinds(
        schema.header,
        schema.roles,
        schema.options,
        schema.kinds,
        list(levels.by_first_piece(zip(filled, findings, strict=True))),
        lambda index: source.open(pieces[filled[index]].piece, schema.header),
    )
    notes = [Note(f"{file}: {note}") for note, file in first_files.items()][:_MOST_NOTES]
    return Profile(schema, [pieces[at] for at in filled], findings, tallies, verdict, notes)


class _Levels:
    """Holds each level once, however many pieces have it and in whatever order their results come."""

    def __init__(self, schema: Schema) -> None:
        self._header = schema.header
        self._vocabularies = {at: Vocabulary() for at in schema.kinds.text}
        self._counts = [np.zeros(0, np.int64) for _ in schema.kinds.text]
        self._firsts = [np.zeros(0, np.int64) for _ in schema.kinds.text]
        """Where each level first appears: the piece in the upper half of the bits, and its code there."""

    def take(self, piece: int, findings: Findings) -> Evidence:
        """Returns the evidence without its levels."""
        evidence = findings.evidence
        for column, vocabulary in enumerate(self._vocabularies.values()):
            codes = vocabulary.add(evidence.levels[column])
            added = 0, len(vocabulary) - len(self._counts[column])
            self._counts[column] = np.pad(self._counts[column], added)
            self._firsts[column] = np.pad(self._firsts[column], added, constant_values=2**62)
            np.add.at(self._counts[column], codes, np.array(evidence.counts[column], np.int64))
            np.minimum.at(self._firsts[column], codes, (piece << 32) + np.arange(len(codes)))
        check_levels(self._header, self._vocabularies)
        return replace(evidence, levels=[], counts=[])

    def by_first_piece(self, pieces: Iterable[tuple[int, Findings]]) -> Iterator[Evidence]:
        """Each piece's evidence, with the levels that first appear in it and their rows in all pieces."""
        texts = [list(vocabulary.codes) for vocabulary in self._vocabularies.values()]
        orders = [np.argsort(firsts) for firsts in self._firsts]
        owners = [firsts[order] >> 32 for firsts, order in zip(self._firsts, orders, strict=True)]
        for piece, findings in pieces:
            levels, counts = [], []
            for column, order in enumerate(orders):
                codes = order[slice(*owners[column].searchsorted([piece, piece + 1]))]
                levels.append([texts[column][code] for code in codes.tolist()])
                counts.append(self._counts[column][codes].tolist())
            yield replace(findings.evidence, levels=levels, counts=counts)
