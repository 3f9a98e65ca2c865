"""Labels: the classes that they stand for, in scikit-learn's order and in the user's spelling."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.wording import quoted
from nestdata.encoding.values import cell_place, read_within
from nestdata.formats.blocks import Block, Cells, Part
from nestdata.options import Quantity
from nestdata.spelling import BOOLEANS, NOT_AVAILABLE, is_plain_number, plain_number

Label: TypeAlias = bool | int | float | str

NOT_LABELS = NOT_AVAILABLE | {"inf", "+inf", "-inf", "Inf", "-Inf", "Infinity", "-Infinity"}


def _number(text: str) -> int | float | None:
    if not is_plain_number(text) or not math.isfinite(value := float(text)):
        return None
    if text.lstrip("+-").isdigit() and len(text) < 400:
        return int(text)  # exact, even past 2**53
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


@dataclass(frozen=True)
class Classes:
    values: list[Label]
    spellings: list[str]

    @classmethod
    def of(cls, texts: Sequence[str], literal: bool) -> "Classes":
        """Numbers or booleans if all texts are, so that 1 and +1.0 are one class, spelled as first seen."""
        values: list[Label] = list(texts)
        if not literal:
            numbers = [number for text in texts if (number := _number(text)) is not None]
            if len(numbers) == len(texts):
                values = list(numbers)
            elif all(text.lower() in BOOLEANS for text in texts):
                values = [BOOLEANS[text.lower()] for text in texts]
        spellings = dict(zip(reversed(values), reversed(texts), strict=True))
        ordered = sorted(spellings)
        return cls(ordered, [spellings[value] for value in ordered])

    @property
    def are_text(self) -> bool:
        return isinstance(self.values[0], str)

    @cached_property
    def _positions(self) -> dict[Label | None, int]:
        return {value: position for position, value in enumerate(self.values)}

    def position(self, text: str) -> int | None:
        return self._positions.get(text if self.are_text else BOOLEANS.get(text.lower(), _number(text)))


def read_labels(part: Part, block: Block, position: int, unusable: Collection[str]) -> Cells:
    """The label column, with numbers in plain notation. Empty labels and those in `unusable` are refused."""
    cells = block.cells(position)
    if absent := [code for code, text in enumerate(cells.texts) if not text or text in unusable]:
        row, text = cells.first_row(absent)
        problem = f"the label is {quoted(text)}" if text else "the label is missing"
        literal = ", or give the column to --categorical if that is a class" if text in NOT_LABELS else ""
        if not text and part.kind == "LIBSVM":
            literal = ", or give --label-weights if rows begin with label:weight"
        elif not text and "NA" in part.null_words:
            literal = ", or give --not-missing NA and the column to --categorical if NA is a class"
        raise InputError(
            f"{cell_place(part, block, row, position)}: {problem}; label the row or remove it{literal}"
        )
    return Cells([plain_number(text, part.decimal) or text for text in cells.texts], cells.codes)


def read_quantities(
    part: Part, block: Block, position: int, quantity: Quantity, missing: Collection[str]
) -> Floats:
    lowest = -MAX_FEATURE_VALUE if quantity.lowest is None else quantity.lowest
    lowest = lowest if quantity.lowest_allowed else math.nextafter(lowest, math.inf)
    highest = MAX_FEATURE_VALUE if quantity.highest is None else quantity.highest
    need = f"the {quantity.family} family needs labels that are {quantity.range}"
    return read_within(part, block, position, (lowest, highest), "label", need, missing)
