"""The first pass: parses every piece, and decides from all of them which columns are numbers."""

from dataclasses import dataclass, replace

import numpy as np

from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata import limits
from nestdata.encoding.kinds import Verdict, decide_kinds, guess_kinds
from nestdata.encoding.level_counts import LevelCounts
from nestdata.encoding.roles import assign_roles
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
        if len(found.cluster_keys) or len(found.fold_keys):
            found = replace(
                found, cluster_keys=np.unique(found.cluster_keys), fold_keys=np.unique(found.fold_keys)
            )
        return PieceProfile(found, tallies)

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
            and len(evidence.orders) == len(kinds.text)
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
    levels, results, notes = LevelCounts(schema.header, schema.kinds), {}, {}
    for at, result in executor.map(ProfilePass(schema), pieces):
        if result:
            notes[at] = result.findings.notes
        if result and (found := result.findings).rows:
            results[at] = replace(found, evidence=levels.take(at, found.evidence)), result.tallies
    if not (filled := sorted(results)):
        raise InputError(f"{source.name} has no rows; give a file with data")
    verdict = decide_kinds(
        schema.header,
        schema.roles,
        schema.options,
        schema.kinds,
        levels.evidence(),
        lambda index: source.open(pieces[filled[index]].piece, schema.header),
    )
    first_files: dict[str, str] = {}
    for at in sorted(notes):
        for note in notes[at]:
            first_files.setdefault(note, pieces[at].piece.file.source)
    said = [Note(f"{file}: {note}") for note, file in first_files.items()][:_MOST_NOTES]
    findings, tallies = map(list, zip(*(results[at] for at in filled), strict=True))
    return Profile(schema, [pieces[at] for at in filled], findings, tallies, verdict, said)
