"""Judges whether the labels of the training data are classes, and weighs those."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_ROW_WEIGHT
from nestcore.wording import counted, listed, quoted
from nestdata import limits
from nestdata.encoding.labels import Classes
from nestdata.encoding.levels import nearly_all_differ
from nestdata.spelling import is_plain_number, tidy


def too_many_classes(place: str, name: str) -> InputError:
    return InputError(
        f"{place}: {quoted(name)} passes the limit of {limits.MAX_CLASSES:,} classes; "
        "--label must name classes, not an ID; for a quantity or a proportion give --family"
    )


def find_classes(source: str, name: str, rows: Counter[str], literal: bool) -> Classes:
    """From the rows of each text in the column `name`. If they are `literal`, the user vouches for them."""
    texts, total = list(rows), rows.total()
    classes = Classes.of(texts, literal)
    label = f"{source}: the label, {quoted(name)},"
    if len(classes.values) < 2:
        raise InputError(
            f"{label} has only one class, {quoted(texts[0])}; training needs two, so check --label"
        )
    if literal:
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


def class_weights(
    source: str, given: str | Mapping[str, float] | None, classes: Classes, totals: Floats, heaviest: Floats
) -> Floats | None:
    """`totals` and `heaviest` are of each class's sample weights."""
    spellings = classes.spellings
    if not totals.all():
        raise InputError(
            f"{source}: every training row of class {quoted(spellings[totals.argmin()])} has "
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
        if (weights * heaviest).max() > MAX_ROW_WEIGHT:
            raise InputError(f"--class-weight takes a row's weight past {MAX_ROW_WEIGHT:g}; use smaller ones")
    return weights
