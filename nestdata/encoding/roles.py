"""Finds columns by name or position, and gives each its role."""

import difflib
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from nestcore.errors import InputError
from nestcore.notes import option
from nestcore.wording import counted, listed, quoted
from nestdata.formats.blocks import Header
from nestdata.formulas.parsing import parse_formula
from nestdata.formulas.terms import Formula
from nestdata.options import DataOptions
from nestdata.spelling import folded

USUAL_LABELS = ("label", "target", "y")


class NameIndex:
    def __init__(self, source: str, names: Sequence[str]) -> None:
        self._source = source
        self._names = names
        self._positions: defaultdict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self._positions[folded(name)].append(position)

    def find(self, name: str) -> int | None:
        alike = self._positions.get(folded(name), [])
        found = [position for position in alike if self._names[position] == name] or alike
        if len(found) > 1:
            raise InputError(
                f"{self._source}: columns {found[0] + 1} and {found[1] + 1} are both called {quoted(name)}; "
                "rename one"
            )
        return found[0] if found else None


@dataclass(frozen=True)
class Roles:
    """Positions in the first part."""

    label: int
    weight: int | None
    features: list[int]
    categorical: frozenset[int]
    """Declared so by the user. It may include the label, whose text is then taken as it is."""
    left_out: list[int]
    offset: int | None
    numeric: frozenset[int]
    """Declared so by the user."""
    exposure: int | None = None
    cluster: int | None = None
    fold: int | None = None
    """These last two are features as well only if the user declares their kind."""
    hashed: frozenset[int] = field(default=frozenset(), kw_only=True)
    references: Mapping[int, str] = field(default_factory=dict, kw_only=True)
    formula: Formula | None = field(default=None, kw_only=True)


def expected_names(options: DataOptions) -> list[str]:
    """Names that mark a line of the training data as its header."""
    given = [
        options.label,
        options.weight,
        options.offset,
        options.exposure,
        options.cluster_by,
        options.fold_by,
        *options.drop,
        *options.categorical,
        *options.numeric,
        *options.hash,
    ]
    if formula := options.formula and parse_formula(options.formula):
        given += [formula.label, *sorted(formula.columns)]
    # "y" is as likely to be a value as a name, so it is no sign of a header.
    return [name for name in given if name] + [name for name in USUAL_LABELS if len(name) > 1]


def as_argument(header: Header, positions: Sequence[int]) -> str:
    """These columns as the user would type them after an option."""
    names = []
    for at in positions[:20]:
        name = header.names[at]
        is_simple = header.named and 0 < len(name) <= 60 and name.isprintable() and not set(name) & set(',"')
        names.append(name if is_simple else str(at + 1))
    return shlex.quote(",".join(names))


def locate(part: Header, index: NameIndex, flag: str, wanted: str) -> int:
    if (position := index.find(wanted)) is not None:
        return position
    width = len(part.names)
    if re.fullmatch(r"-?[0-9]{1,9}", wanted):
        if not 1 <= abs(number := int(wanted)) <= width:
            raise InputError(
                f"{flag} {wanted}: {part.source} has {counted(width, 'column')}; "
                "count from 1, or from -1 for the last"
            )
        return number - 1 if number > 0 else width + number
    by_position = f"give a position, as in {flag} 1 or {flag} -1 for the last"
    raise InputError(f"{flag}: {_no_column(part, wanted, by_position)}")


def _no_column(part: Header, wanted: str, by_position: str) -> str:
    if not part.named:
        advice = f"it has no header, so {by_position}"
    elif close := difflib.get_close_matches(wanted, part.names[:2000], 1, 0.65):
        advice = f"did you mean {quoted(close[0])}?"
    else:
        advice = f"its columns are {listed(part.names, 30)}"
    return f"{part.source} has no column {quoted(wanted)}; {advice}"


def _named_in_formula(part: Header, index: NameIndex, wanted: str) -> int:
    if (position := index.find(wanted)) is None:
        raise InputError(_no_column(part, wanted, "name a position, as in `column 1`"))
    return position


def _label(part: Header, index: NameIndex, options: DataOptions) -> int:
    given = locate(part, index, "--label", options.label) if options.label else None
    if options.formula and part.indexed:
        raise InputError(f"--formula needs columns, and {part.source} ({part.kind}) is sparse; leave it out")
    if not (name := options.formula and parse_formula(options.formula).label):
        return _default_label(part, index) if given is None else given
    try:
        label = _named_in_formula(part, index, name)
    except InputError as error:
        raise InputError(f"--formula, before the ~: {error}") from None
    if given not in (None, label):
        raise InputError(f"--formula makes {quoted(name)} the label, and --label another; leave one out")
    return label


def _default_label(part: Header, index: NameIndex) -> int:
    """Only a name that says so makes a column the label: its position alone would be a guess."""
    if part.label is not None:
        return part.label
    usual = [position for name in USUAL_LABELS if (position := index.find(name)) is not None]
    if len(usual) == 1:
        return usual[0]
    if part.named:
        advice = f"give --label with one of {listed(part.names, 30)}"
    elif part.kind.startswith("NumPy"):
        advice = "give --labels-file, or a column's position, as in --label -1 for the last"
    else:
        advice = "it has no header, so give a position, as in --label 1 or --label -1 for the last"
    raise InputError(f"{part.source}: which column is the label? {advice[0].upper()}{advice[1:]}")


def assign_roles(part: Header, options: DataOptions) -> Roles:
    index = NameIndex(part.source, part.names)
    if part.indexed and (part.label is not None or not part.names):
        _check_indexed(part, index, options)
    label = _label(part, index, options)
    weight = locate(part, index, "--weight", options.weight) if options.weight else part.weight
    offset, exposure, cluster, fold = (
        locate(part, index, flag, name) if name else None for flag, name in _per_row(options).items()
    )
    dropped = {locate(part, index, "--drop", name) for name in options.drop}
    categorical = {locate(part, index, "--categorical", name) for name in options.categorical}
    numeric = {locate(part, index, "--numeric", name) for name in options.numeric}
    hashed = {locate(part, index, "--hash", name) for name in options.hash}
    weight = None if weight in dropped and not options.weight else weight
    if label in (weight, offset, exposure) or label in dropped:
        flag = {weight: "--weight", offset: "--offset", exposure: "--exposure"}.get(label, "--drop")
        raise InputError(f"{quoted(part.names[label])} is the label, so it cannot be given to {flag}")
    if both := categorical & numeric:
        raise InputError(f"{quoted(part.names[min(both)])} cannot be both --categorical and --numeric")
    special = {label, weight, offset, exposure} | ({cluster, fold} - categorical - numeric - hashed)
    left_out = (dropped | (set(part.row_names) - categorical - numeric - hashed)) - special
    features = [at for at in range(len(part.names)) if at not in left_out and at not in special]
    if features and part.indexed:
        raise InputError(
            f"{part.source} ({part.kind}) is sparse, so other columns cannot be features as well; "
            f"give --drop {as_argument(part, features)}"
        )
    if not features and not part.indexed and offset is None and exposure is None and not options.formula:
        raise InputError(
            f"{part.source} has no column left for features; check --drop, and --delimiter if it is text"
        )
    for name, count in Counter(part.names[at] for at in (*features, label)).items():
        if count > 1:
            index.find(name)
    roles = Roles(
        label,
        weight,
        features,
        frozenset(categorical),
        sorted(left_out),
        offset,
        frozenset(numeric),
        exposure,
        cluster,
        fold,
    )
    return with_level_options(with_formula(roles, part, options), part, options)


def with_formula(roles: Roles, part: Header, options: DataOptions) -> Roles:
    """The features so far are what "." stands for. From now on they are the columns that the formula uses."""
    if not options.formula:
        return roles
    index = NameIndex(part.source, part.names)

    def find(name: str) -> str:
        if (at := _named_in_formula(part, index, name)) == roles.label:
            raise InputError(f"{quoted(name)} is the label, so it cannot be part of a term")
        return part.names[at]

    formula = parse_formula(options.formula, find, [part.names[at] for at in roles.features])
    if not (formula.terms or formula.has_intercept):
        raise InputError(f"{option('formula')} has neither a term nor an intercept, so nothing can be fitted")
    used, numeric, categorical = (
        {_named_in_formula(part, index, name) for name in names}
        for names in (formula.columns, formula.numeric, formula.categorical)
    )
    return replace(
        roles,
        features=sorted(used),
        left_out=sorted({*roles.left_out, *roles.features} - used),
        numeric=roles.numeric - categorical | numeric,
        categorical=roles.categorical - numeric | categorical,
        formula=formula,
    )


def with_level_options(roles: Roles, part: Header, options: DataOptions) -> Roles:
    """Finds the columns that are hashed, and those that are given a reference level."""
    if not (options.hash or options.reference):
        return roles
    index = NameIndex(part.source, part.names)

    def feature(name: str, wanted: str) -> int:
        at = locate(part, index, option(name), wanted)
        if at not in roles.features or at in roles.numeric:
            fault = "is also --numeric" if at in roles.numeric else "is no feature"
            raise InputError(f"{option(name)}: {quoted(part.names[at])} {fault}, so it has no levels")
        return at

    hashed, references = frozenset(feature("hash", name) for name in options.hash), dict[int, str]()
    for name, level in options.reference:
        at = feature("reference", name)
        if at in hashed or references.setdefault(at, level) != level:
            fault = "is hashed, so it has no reference level" if at in hashed else "can have only one"
            raise InputError(f"{option('reference')}: {quoted(part.names[at])} {fault}")
    return replace(roles, categorical=roles.categorical | hashed, hashed=hashed, references=references)


def _per_row(options: DataOptions) -> dict[str, str | None]:
    return {
        "--offset": options.offset,
        "--exposure": options.exposure,
        "--cluster-by": options.cluster_by,
        "--fold-by": options.fold_by,
    }


def _check_indexed(part: Header, index: NameIndex, options: DataOptions) -> None:
    if part.label is None:
        raise InputError(f"{part.source} holds no labels; give them with --labels-file LABELS.npy")
    named = {
        "--label": [options.label],
        "--weight": [options.weight],
        **{flag: [name] for flag, name in _per_row(options).items()},
        "--numeric": options.numeric,
        "--drop": options.drop,
        "--categorical": options.categorical,
        "--hash": options.hash,
        "--reference": [name for name, _ in options.reference],
    }
    for flag, names in named.items():
        if any(name and index.find(name) is None for name in names):
            raise InputError(f"{flag} names a column, but {part.source} ({part.kind}) has none; leave it out")


def align(first: Header, part: Header) -> list[int]:
    """For each column of the first part, its position in this one."""
    if part.indexed != first.indexed or part.index_base != first.index_base:
        raise InputError(
            f"{part.source} is {part.kind}, but {first.source} is {first.kind}; keep only the parts of one "
            "data set in the folder"
        )
    if len(part.names) == len(first.names) and (part.names == first.names or not part.named):
        return list(range(len(part.names)))
    index = NameIndex(part.source, part.names)
    positions = [index.find(name) for name in first.names]
    absent = [name for name, position in zip(first.names, positions, strict=True) if position is None]
    found = [position for position in positions if position is not None]
    if absent or len(found) != len(part.names):
        extra = [part.names[at] for at in sorted(set(range(len(part.names))) - set(found))]
        difference = f"lacks {listed(absent)}" if absent else f"adds {listed(extra)}"
        raise InputError(
            f"{part.source} {difference}, compared with {first.source}; all parts need the same columns"
        )
    return found
