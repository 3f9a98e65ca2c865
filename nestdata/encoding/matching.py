"""Finds the columns of the training data in other data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from nestcore.errors import InputError
from nestcore.wording import counted, listed
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.roles import NameIndex
from nestdata.formats.blocks import Header


@dataclass(frozen=True)
class Positions:
    features: list[int]
    label: int | None
    weight: int | None
    offset: int | None
    names: list[str]
    """Of the part's columns. Where it has none, or training had none, those of training."""


def find_columns(source: str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    index = NameIndex(source, names)
    found = [index.find(name) for name in wanted]
    # Of `a` and `A`, one must not stand in for the other.
    uses = Counter(found)
    absent = [
        name
        for name, at in zip(wanted, found, strict=True)
        if at is None or (uses[at] > 1 and names[at] != name)
    ]
    if absent:
        raise InputError(
            f"{source} lacks {listed(absent)}, which the model needs; its columns are {listed(names, 20)}"
        )
    return [at for at in found if at is not None]


def match(encoding: Encoding, part: Header) -> Positions:
    inputs, names = encoding.inputs, part.names
    has_columns = not part.indexed or (part.label is None and names)  # a table may have a long vector too
    if not (part.indexed if isinstance(inputs, IndexedEncoding) else has_columns):
        wanted = "a table with columns" if part.indexed else "LIBSVM (--format libsvm) or a sparse .npz"
        raise InputError(f"{part.source} is {part.kind}, but the model needs {wanted}, as in training")
    needed = [column.name for column in inputs.columns] if isinstance(inputs, TableEncoding) else []
    count = len(needed)
    needed += filter(None, [encoding.offset_column, encoding.exposure_column])
    if isinstance(inputs, TableEncoding) and not (inputs.named and part.named):
        names = _names_by_position(part, inputs.header, set(needed), encoding.label_column)
    found, index = find_columns(part.source, names, needed), NameIndex(part.source, names)
    label = index.find(encoding.label_column)
    weight = index.find(encoding.weight_column) if encoding.weight_column else None
    return Positions(
        found[:count],
        part.label if label is None else label,
        part.weight if weight is None else weight,
        found[count] if encoding.offset_column else None,
        names,
    )


def _names_by_position(part: Header, header: list[str], needed: set[str], label: str) -> list[str]:
    """The training columns: all of them, all but the label, or those needed with or without it."""
    own = len(part.names) if part.label is None else part.label
    choices = [[name for name in header if name != label], [name for name in header if name in needed]]
    if part.label is None:
        choices += [header, [name for name in header if name in needed or name == label]]
    fitting = {tuple(names) for names in choices if len(names) == own}
    if len(fitting) != 1:
        raise InputError(
            f"{part.source} has {counted(own, 'column')}, matched by position for lack of names; give "
            f"the {len(header)} of the training data, or just its {len(needed)} features"
        )
    return [*fitting.pop(), *([label] if part.label is not None else []), *part.names[own + 1 :]]
