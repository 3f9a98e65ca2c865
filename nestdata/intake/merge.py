"""Merges the profiles of all pieces into the classes, the encoding and each piece's place among the rows."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS, MAX_ROW_WEIGHT
from nestcore.wording import counted, listed, quoted
from nestdata import limits
from nestdata.encoding.features import Column, Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.groups import Groups, Keys
from nestdata.encoding.labels import Classes
from nestdata.encoding.levels import nearly_all_differ
from nestdata.encoding.spelling import is_plain_number, tidy
from nestdata.intake.encode import EncodePass
from nestdata.intake.executor import Executor
from nestdata.intake.parsing import Schema, too_many_classes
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
    schema, fraction = profile.schema, profile.schema.options.validation_fraction
    classes = None if schema.options.quantity else _find_classes(name, profile)
    recodings = [classes_of_codes(classes, findings) for findings in profile.findings]
    pieces, class_rows = [], np.zeros(len(classes.values) if classes else 1, np.int64)
    for placed, findings, recoding in zip(profile.pieces, profile.findings, recodings, strict=True):
        pieces.append(replace(placed, before=class_rows.tolist()))
        np.add.at(class_rows, recoding, findings.label_counts)
    split = Split(schema, classes, class_rows.tolist())

    tallies, seen = list(profile.tallies), [set[str]() for _ in schema.kinds.text]
    if fraction:
        labels = {str(p.index): found.label_counts for p, found in zip(pieces, profile.findings, strict=True)}
        for at, result in executor.map(TallyPass(split, labels), pieces):
            tallies[at] = result.tallies
            for texts, more in zip(seen, result.levels, strict=True):
                texts.update(more)
    tally = Tally(len(schema.kinds.numeric), len(class_rows))
    for at, placed in enumerate(pieces):
        before = tally.class_rows.tolist()
        tally.add(tallies[at], recodings[at], placed.piece.continues)
        pieces[at] = replace(placed, trained_before=before, rows=tally.rows - sum(before))
    if fraction and tally.rows == class_rows.sum():
        raise InputError(
            f"--validation-fraction {fraction:g} holds out none of the {counted(tally.rows, 'row')} of "
            f"{name}; raise it"
        )

    inputs = (
        _indexed(profile) if schema.header.indexed else _table(profile, tally, seen if fraction else None)
    )
    if schema.roles.formula and isinstance(inputs, TableEncoding):
        inputs = with_design(SurveyPass(split, _encoding(schema, inputs, classes)), pieces, executor)
    encoding = _encoding(schema, inputs, classes)
    _check_size(name, schema, encoding)
    class_weights = _class_weights(schema, classes, tally) if classes else None
    clusters = _groups([each.cluster_keys for each in profile.findings], "--cluster-by")
    folds = _groups([each.fold_keys for each in profile.findings], "--fold-by")
    encode = EncodePass(
        split, encoding, tally.class_rows.tolist(), class_weights, tally.has_values, clusters, folds
    )
    return Merged(encode, pieces, tally, int(class_rows.sum()) - tally.rows)


def _find_classes(source: str, profile: Profile) -> Classes:
    schema, rows = profile.schema, Counter[str]()
    name = schema.header.names[schema.roles.label]
    for placed, findings in zip(profile.pieces, profile.findings, strict=True):
        rows.update(dict(zip(findings.labels, findings.label_counts, strict=True)))
        if len(rows) > limits.MAX_CLASSES:
            raise too_many_classes(placed.piece.file.source, name)
    texts, total = list(rows), rows.total()
    classes = Classes.of(texts, schema.literal_labels)
    label = f"{source}: the label, {quoted(name)},"
    if len(classes.values) < 2:
        raise InputError(
            f"{label} has only one class, {quoted(texts[0])}; training needs two, so check --label"
        )
    if schema.literal_labels:
        return classes
    literally = "give the column to --categorical as well if these really are its classes"
    fractions = sum(isinstance(value, float) for value in classes.values)
    if nearly_all_differ(len(classes.values), total) or fractions > 20:
        raise InputError(
            f"{label} has {len(classes.values):,} different values in {counted(total, 'row')}, "
            f"like a quantity or an ID; check --label, give --family for a quantity or a proportion, "
            f"or {literally}"
        )
    words = [text for text in texts if not is_plain_number(text)]
    if len(texts) - len(words) >= 2 and 0 < sum(rows[word] for word in words) <= max(1, total / 100):
        raise InputError(f"{label} holds numbers, but also {listed(words)}; correct that, or {literally}")
    return classes


def _groups(keys: list[Keys], flag: str) -> Groups | None:
    return Groups.of(keys, flag) if len(keys[0]) else None


def _indexed(profile: Profile) -> IndexedEncoding:
    width, base = max(each.sparse_width for each in profile.findings), profile.schema.options.index_base
    if profile.schema.header.index_base is not None:
        return IndexedEncoding(width, None)
    if base is None:
        base = int(not any(each.has_index_zero for each in profile.findings))
    return IndexedEncoding(max(0, width - base), base)


def _table(profile: Profile, tally: Tally, seen: list[set[str]] | None) -> TableEncoding:
    """`seen` are the levels of the training rows, where those are not all the rows."""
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


def _class_weights(schema: Schema, classes: Classes, tally: Tally) -> Floats | None:
    spellings, given, totals = classes.spellings, schema.options.class_weight, tally.class_totals
    if not totals.all():
        raise InputError(
            f"{schema.header.source}: every training row of class {quoted(spellings[totals.argmin()])} has "
            "the weight 0; weigh or remove them"
        )
    if not given:
        return None
    weights = np.ones(len(spellings))
    with np.errstate(over="ignore"):
        if isinstance(given, str):
            weights *= totals.mean() / totals
        else:
            for label, weight in given.items():
                if (position := classes.position(tidy(str(label)))) is None:
                    raise InputError(
                        f"--class-weight: there is no class {quoted(str(label))}; "
                        f"the classes are {listed(spellings, 20)}"
                    )
                weights[position] = weight
        if (weights * tally.heaviest).max() > MAX_ROW_WEIGHT:
            raise InputError(f"--class-weight takes a row's weight past {MAX_ROW_WEIGHT:g}; use smaller ones")
    return weights
