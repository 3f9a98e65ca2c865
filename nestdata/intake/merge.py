"""Merges the profiles of all pieces into the classes, the encoding and each piece's place among the rows."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS
from nestcore.wording import counted
from nestdata import limits
from nestdata.encoding.classes import class_weights, find_classes, too_many_classes
from nestdata.encoding.column import Column
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.groups import Groups, Keys
from nestdata.encoding.labels import Classes
from nestdata.intake.encode import EncodePass
from nestdata.intake.executor import Executor
from nestdata.intake.parsing import Schema
from nestdata.intake.profile import Profile
from nestdata.intake.reader import PlacedPiece
from nestdata.intake.split import Split, TallyPass, classes_of_codes
from nestdata.intake.survey import SurveyPass, with_design
from nestdata.intake.tally import Tally


@dataclass(frozen=True)
class Merged:
    encode: EncodePass
    pieces: list[PlacedPiece]
    tally: Tally
    held_out_rows: int


def merge(name: str, profile: Profile, executor: Executor) -> Merged:
    schema, options = profile.schema, profile.schema.options
    classes = None if options.quantity else _find_classes(name, profile)
    split, pieces = _split(profile, classes)
    tally, seen, pieces = _tally(profile, split, pieces, executor)
    held_out_rows = sum(split.class_rows) - tally.rows
    if options.validation_fraction and not held_out_rows:
        raise InputError(
            f"--validation-fraction {options.validation_fraction:g} holds out none of the "
            f"{counted(tally.rows, 'row')} of {name}; raise it"
        )
    inputs = _indexed(profile) if schema.header.indexed else _table(profile, tally, seen)
    if schema.roles.formula and isinstance(inputs, TableEncoding):
        inputs = with_design(SurveyPass(split, _encoding(schema, inputs, classes)), pieces, executor)
    _check_size(name, schema, encoding := _encoding(schema, inputs, classes))
    sums = tally.class_totals, tally.heaviest
    weights = class_weights(schema.header.source, options.class_weight, classes, *sums) if classes else None
    clusters = _groups([each.cluster_keys for each in profile.findings], "--cluster-by")
    folds = _groups([each.fold_keys for each in profile.findings], "--fold-by")
    encode = EncodePass(
        split, encoding, tally.class_rows.tolist(), weights, tally.has_values, clusters, folds
    )
    return Merged(encode, pieces, tally, held_out_rows)


def _split(profile: Profile, classes: Classes | None) -> tuple[Split, list[PlacedPiece]]:
    pieces, rows = [], np.zeros(len(classes.values) if classes else 1, np.int64)
    for placed, findings in zip(profile.pieces, profile.findings, strict=True):
        pieces.append(replace(placed, before=rows.tolist()))
        np.add.at(rows, classes_of_codes(classes, findings), findings.label_counts)
    return Split(profile.schema, classes, rows.tolist()), pieces


def _tally(
    profile: Profile, split: Split, pieces: list[PlacedPiece], executor: Executor
) -> tuple[Tally, list[set[str]], list[PlacedPiece]]:
    """Also gives the levels of the training rows, where those are not all the rows."""
    kinds, tallies, seen, trained = split.schema.kinds, list(profile.tallies), [], []
    if split.schema.options.validation_fraction:
        seen = [set[str]() for _ in kinds.text]
        labels = {str(p.index): found.label_counts for p, found in zip(pieces, profile.findings, strict=True)}
        for at, result in executor.map(TallyPass(split, labels), pieces):
            tallies[at] = result.tallies
            for texts, more in zip(seen, result.levels, strict=True):
                texts.update(more)
    tally = Tally(len(kinds.numeric), len(split.class_rows))
    for placed, findings, blocks in zip(pieces, profile.findings, tallies, strict=True):
        before = tally.class_rows.tolist()
        tally.add(blocks, classes_of_codes(split.classes, findings), placed.piece.continues)
        trained.append(replace(placed, trained_before=before, rows=tally.rows - sum(before)))
    return tally, seen, trained


def _find_classes(source: str, profile: Profile) -> Classes:
    schema, rows = profile.schema, Counter[str]()
    name = schema.header.names[schema.roles.label]
    for placed, findings in zip(profile.pieces, profile.findings, strict=True):
        rows.update(dict(zip(findings.labels, findings.label_counts, strict=True)))
        if len(rows) > limits.MAX_CLASSES:
            raise too_many_classes(placed.piece.file.source, name)
    return find_classes(source, name, rows, schema.literal_labels)


def _groups(keys: list[Keys], flag: str) -> Groups | None:
    return Groups.of(keys, flag) if len(keys[0]) else None


def _indexed(profile: Profile) -> IndexedEncoding:
    width, base = max(each.sparse_width for each in profile.findings), profile.schema.options.index_base
    if profile.schema.header.index_base is not None:
        return IndexedEncoding(width, None)
    if base is None:
        base = int(not any(each.has_index_zero for each in profile.findings))
    return IndexedEncoding(max(0, width - base), base)


def _table(profile: Profile, tally: Tally, seen: list[set[str]]) -> TableEncoding:
    kinds, names = profile.schema.kinds, profile.schema.header.names
    numbers = zip(kinds.numeric, tally.means.tolist(), tally.has_values, strict=True)
    columns = {at: Column(names[at], mean) for at, mean, has_values in numbers if has_values}
    for index, at in enumerate(kinds.text):
        columns[at] = profile.verdict.text_column(at, seen[index] if seen else None)
    return profile.verdict.table_encoding([columns[at] for at in sorted(columns)])


def _encoding(schema: Schema, inputs: TableEncoding | IndexedEncoding, classes: Classes | None) -> Encoding:
    names, roles, labels = schema.header.names, schema.roles, classes or schema.options.quantity
    assert labels
    others = (None if at is None else names[at] for at in (roles.weight, roles.offset, roles.exposure))
    return Encoding(inputs, labels, names[roles.label], *others)


def _check_size(source: str, schema: Schema, encoding: Encoding) -> None:
    features, classes = encoding.n_features, len(encoding.classes)
    if not (features or schema.roles.formula) and (schema.roles.features or schema.header.indexed):
        raise InputError(f"{source} has no feature with a value; check the file and --drop")
    parameters = (features + 1) * (1 if classes <= 2 else classes)
    if features > limits.MAX_FEATURES or parameters > MAX_PARAMETERS:
        raise InputError(
            f"{source}: {features:,} features and {classes:,} classes make {parameters:,} coefficients; the "
            f"limits are {limits.MAX_FEATURES:,} features and {MAX_PARAMETERS:,} coefficients, so use fewer"
        )
