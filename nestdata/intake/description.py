"""Says what was understood of the training data, so that a misreading is seen at once."""

from collections.abc import Iterator

import numpy as np

from nestcore.notes import Note, warning
from nestcore.wording import counted, joined, listed, quoted
from nestdata.encoding.column import Column
from nestdata.encoding.exposure import unexposed_note
from nestdata.encoding.features import IndexedEncoding, TableEncoding
from nestdata.encoding.levels import lookalikes
from nestdata.formats.sources import Manifest
from nestdata.intake.merge import Merged
from nestdata.intake.parsing import Schema
from nestdata.intake.profile import Profile
from nestdata.intake.tally import Tally

_SHOWN = 12
_MANY_LEVELS = 1_000


def describe(source: str, manifest: Manifest, profile: Profile, merged: Merged) -> list[Note]:
    encoding, class_weights, tally = merged.encode.encoding, merged.encode.class_weights, merged.tally
    inputs, spellings = encoding.inputs, encoding.spellings
    kind = manifest.header.kind + (f", {manifest.files:,} files" if manifest.files > 1 else "")
    if isinstance(inputs, IndexedEncoding) and inputs.index_base is not None:
        kind += f", indices from {inputs.index_base}"
    sizes = [counted(tally.rows, "row"), counted(inputs.width, "feature")]
    sizes += [counted(len(spellings), "class")] if spellings else []
    notes = [Note(f"{source} ({kind}): {', '.join(sizes)}, {'sparse' if inputs.is_sparse else 'dense'}")]
    notes += [*manifest.notes, *profile.notes]
    shares = [
        f"{quoted(name)} ({rows:,})" for name, rows in zip(spellings[:_SHOWN], tally.class_rows, strict=False)
    ]
    label = joined(shares, len(spellings)) if spellings else "a quantity"
    notes.append(Note(f"label {quoted(encoding.label_column)}: {label}"))
    if pair := lookalikes(spellings):
        notes.append(warning(f"check the labels: {listed(pair)} look alike, but are separate classes"))
    if lone := [name for name, rows in zip(spellings, tally.class_rows, strict=False) if rows == 1]:
        notes.append(warning(f"check the labels: only one row has {listed(lone)}"))
    if isinstance(inputs, TableEncoding):
        notes += _columns(profile.schema, tally, inputs)
    notes += profile.verdict.notes
    if inputs.design:
        notes.append(inputs.design.note())
    if encoding.offset_column:
        notes.append(Note(f"offset: {quoted(encoding.offset_column)}"))
    if encoding.exposure_column:
        notes.append(Note(f"exposure: {quoted(encoding.exposure_column)}"))
    if unexposed := sum(findings.unexposed for findings in profile.findings):
        notes.append(unexposed_note(unexposed))
    if encoding.weight_column:
        notes.append(Note(f"sample weights: {quoted(encoding.weight_column)}"))
    if class_weights is not None:
        shown = [
            f"{quoted(name)} {weight:.4g}"
            for name, weight in zip(spellings[:_SHOWN], class_weights, strict=False)
        ]
        notes.append(Note(f"class weights: {joined(shown, len(spellings))}"))
    if merged.held_out_rows:
        notes.append(Note(f"validation: {counted(merged.held_out_rows, 'further row')}, held out"))
    return notes


def _size(column: Column) -> str:
    return f"hashed to {counted(column.width, 'bucket')}" if column.bits else counted(column.width, "level")


def _columns(schema: Schema, tally: Tally, table: TableEncoding) -> list[Note]:
    names, numeric, roles = schema.header.names, schema.kinds.numeric, schema.roles
    notes = []
    if numbers := [column.name for column in table.columns if not column.is_text]:
        notes.append(Note(f"{counted(len(numbers), 'numeric column')}: {listed(numbers, _SHOWN)}"))
    if text := [column for column in table.columns if column.is_text]:
        largest = sorted(text, key=lambda column: -column.width)[:_SHOWN]
        shown = [f"{quoted(column.name)} ({_size(column)})" for column in largest]
        notes.append(Note(f"{counted(len(text), 'text column')}: {joined(shown, len(text))}"))
    if len(filled := np.flatnonzero((tally.gaps > 0) & tally.has_values)):
        shown = [f"{quoted(names[numeric[at]])} ({tally.gaps[at]:,})" for at in filled[:_SHOWN]]
        total = counted(int(tally.gaps[filled].sum()), "missing number")
        notes.append(Note(f"filled {total} with the column's mean: {joined(shown, len(filled))}"))
    if left_out := [names[at] for at in roles.left_out]:
        notes.append(Note(f"left out: {listed(left_out, _SHOWN)}"))
    if empty := [names[numeric[at]] for at in np.flatnonzero(~tally.has_values)]:
        notes.append(Note(f"left out for having no values: {listed(empty, _SHOWN)}"))
    return notes + list(map(warning, _doubts(schema, tally, text)))


def _doubts(schema: Schema, tally: Tally, text: list[Column]) -> Iterator[str]:
    names, numeric = schema.header.names, schema.kinds.numeric
    if tally.rows > 20 and (counters := [names[numeric[at]] for at in np.flatnonzero(tally.counts_rows)]):
        remark = "it counts the rows, like an ID, and is a feature unless you --drop it"
        yield f"check {listed(counters)}: {remark}"
    declared = {names[at] for at in schema.roles.categorical}
    if large := [c.name for c in text if len(c.levels or ()) > _MANY_LEVELS and c.name not in declared]:
        yield f"check {listed(large)}: over {_MANY_LEVELS:,} levels, each a feature; --drop an ID"
    for column in text[:100]:
        if pair := lookalikes(column.levels or ()):
            yield f"check {quoted(column.name)}: {listed(pair)} look alike, but are separate levels"
