"""What the user can say about the data."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.losses.base import Family
from nestcore.notes import option
from nestdata.format_registry import FORMATS
from nestdata.limits import DEFAULT_HASH_BITS, MAX_HASH_BITS

QUOTES = {"double": '"', "single": "'", "none": ""}


@dataclass(frozen=True)
class Quantity:
    """Labels that are numbers to predict, and the range that a family of models allows them."""

    family: str
    lowest: float | None = None
    lowest_allowed: bool = True
    highest: float | None = None

    @classmethod
    def of(cls, family: Family) -> "Quantity":
        lowest, highest = (end if math.isfinite(end) else None for end in (family.lowest, family.highest))
        return cls(family.name, lowest, family.lowest_allowed, highest)

    def to_json(self) -> dict[str, Any]:
        """Release 183e760 refuses a key that it does not know, even without a value."""
        return {key: value for key, value in asdict(self).items() if key != "highest" or value is not None}

    @property
    def range(self) -> str:
        """Completes "labels that are …"."""
        if self.highest is not None:
            return (
                f"from {self.lowest:g} to {self.highest:g}"
                if self.lowest is not None
                else f"{self.highest:g} or less"
            )
        if self.lowest is None:
            return f"numbers within ±{MAX_FEATURE_VALUE:g}"
        return f"{self.lowest:g} or more" if self.lowest_allowed else f"above {self.lowest:g}"


def parse_reference(text: str) -> tuple[str, str]:
    """A level may hold any character, so the first = ends the column."""
    column, separator, level = text.partition("=")
    if not (separator and column.strip()):
        raise InputError(f"{option('reference')} must be COLUMN=LEVEL, not {text!r}")
    return column.strip(), level


@dataclass(frozen=True)
class DataOptions:
    """A column is given by name or by position: 1 is the first and -1 the last. None means "detect it"."""

    label: str | None = None
    formula: str | None = None
    is_penalised: bool = True
    """Without a penalty, a formula codes levels as contrasts."""
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    hash: tuple[str, ...] = ()
    hash_bits: int = DEFAULT_HASH_BITS
    reference: tuple[tuple[str, str], ...] = ()
    """Columns, each with its reference level."""
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None
    cluster_by: str | None = None
    fold_by: str | None = None
    quantity: Quantity | None = None
    """None where the labels are classes."""
    class_weight: str | Mapping[str, float] | None = None
    """"balanced", or a weight for each label as it is written."""
    validation: str | None = None
    validation_fraction: float | None = None
    seed: int = 0

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    quote: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    sheet: str | None = None
    label_weights: bool | None = None
    index_base: int | None = None
    labels_file: str | None = None
    validation_labels_file: str | None = None
    predicting: bool = False
    """Rows need no label then, and one without any value is still a row."""

    def to_json(self) -> dict[str, Any]:
        unset = [name for name in ("exposure", "cluster_by", "fold_by") if not getattr(self, name)]
        stored = {name: value for name, value in asdict(self).items() if name not in unset}
        return stored | {"quantity": self.quantity and self.quantity.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "DataOptions":
        given: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()
        }
        given["quantity"] = stored["quantity"] and Quantity(**stored["quantity"])
        given["reference"] = tuple(map(tuple, stored.get("reference", ())))
        return cls(**given)

    def __post_init__(self) -> None:
        self._check_reading()
        if not 1 <= self.hash_bits <= MAX_HASH_BITS:
            raise InputError(f"{option('hash-bits')} must be from 1 to {MAX_HASH_BITS}, not {self.hash_bits}")
        if self.validation and self.validation_fraction:
            raise InputError("give --validation or --validation-fraction, not both")
        if self.validation_labels_file and not self.validation:
            raise InputError("--validation-labels-file needs --validation, the rows that it labels")
        if self.validation_fraction is not None and not 0 <= self.validation_fraction < 1:
            raise InputError(
                f"--validation-fraction must be at least 0 and below 1, not {self.validation_fraction:g}"
            )
        if self.quantity and self.class_weight:
            raise InputError(f"--class-weight needs classes, and the {self.quantity.family} family has none")
        if isinstance(self.class_weight, str):
            if self.class_weight != "balanced":
                raise InputError(
                    f"--class-weight must be 'balanced' or a list like yes=5,no=1, not {self.class_weight!r}"
                )
        elif self.class_weight:
            for label, weight in self.class_weight.items():
                if not 0 < weight < math.inf:
                    raise InputError(
                        f"--class-weight for {label!r} must be positive and finite, not {weight}"
                    )

    def _check_reading(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'):
            raise InputError(f"--delimiter must be one punctuation mark, 'tab' or 'space', not {mark!r}")
        if self.quote not in (None, *QUOTES):
            raise InputError(f"--quote must be one of {', '.join(QUOTES)}, not {self.quote!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.index_base not in (None, 0, 1):
            raise InputError(f"--index-base must be 0 or 1, not {self.index_base}")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows cannot be negative, and is {self.skip_rows}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known; examples are utf-8, cp1252 and shift_jis"
                ) from None
