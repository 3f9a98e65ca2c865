"""A trained model, and model.json.

The file has one top-level key a line. The long lines are parsed in pieces, because a Python
object for each of a million numbers and names would take many times the memory of the model itself.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Batch, Floats, Matrix
from nestcore.errors import InputError
from nestcore.losses.base import Family
from nestcore.losses.families import DEFAULT_FAMILY, make_family
from nestcore.records.files import (
    FAMILY_MODEL_FORMAT,
    FORMAT_2_FAMILIES,
    MODEL_FILE,
    MODEL_FORMAT,
    PLAIN_MODEL_FORMAT,
)
from nestcore.records.storage import write_json
from nestdata.encoding.features import Encoding
from nestdata.formats.storage import File, Storage, address_of, below, is_url

Opener = Callable[[], AbstractContextManager[BufferedReader]]

_PIECE_BYTES = 2**19
_COEF_LINE = re.compile(rb'  "coef": \[(?:\[[-+.e\d, ]++\](?:, )?)++\],\n')


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """In the shapes of the model's own arrays, with NaN for a coefficient that was not estimated."""

    coef: Floats
    intercept: Floats


@dataclass(frozen=True, eq=False)
class Model:
    encoding: Encoding
    coef: Floats
    """As in scikit-learn: a row for each of three or more classes, else one row. In the data's own units."""
    intercept: Floats
    family: str = DEFAULT_FAMILY
    power: float | None = None
    standard_errors: StandardErrors | None = None
    link: str | None = None
    theta: float | None = None

    def __post_init__(self) -> None:
        classes = len(self.encoding.classes)
        if self.is_classifier != bool(classes):
            raise ValueError(f"the {self.family} family does not go with {classes} classes")
        shape = (classes if classes > 2 else 1, self.encoding.n_features)
        for arrays in (self, self.standard_errors or self):
            if arrays.coef.shape != shape or arrays.intercept.shape != shape[:1]:
                what = f"{classes} classes and {shape[1]} features" if classes else f"{shape[1]} features"
                raise ValueError(f"'coef' and 'intercept' do not fit {what}")

    @property
    def is_classifier(self) -> bool:
        return self.loss.has_classes

    @cached_property
    def loss(self) -> Family:
        return make_family(self.family, self.power, self.link, theta=self.theta).for_classes(
            len(self.encoding.classes)
        )

    def scores(self, features: Matrix, offsets: Floats | None = None) -> Floats:
        """The linear predictors, rows × outputs."""
        scores: Floats = features @ self.coef.T + self.intercept
        if offsets is not None:
            scores += offsets[:, None]
        return scores

    def probabilities(self, features: Matrix, offsets: Floats | None = None) -> Floats:
        """Rows × classes, in the order of `encoding.classes`."""
        return self.loss.probabilities(self.scores(features, offsets))

    def means(self, features: Matrix, offsets: Floats | None = None) -> Floats:
        """The quantity that is expected for each row."""
        return self.loss.means(self.scores(features, offsets)[:, 0])

    @property
    def prediction_names(self) -> list[str]:
        """The columns of `nestgrad predict`."""
        return ["prediction", *(f"probability_{name}" for name in self.encoding.spellings)]

    def predictions(self, features: Matrix, offsets: Floats | None = None) -> Floats:
        """The probabilities, or for quantities one column of means."""
        if self.is_classifier:
            return self.probabilities(features, offsets)
        return self.means(features, offsets)[:, None]

    @np.errstate(all="ignore")
    def deviances(self, batch: Batch) -> Floats:
        """Each row's deviance, without its weight, where the labels are quantities."""
        return 2 * self.loss.losses(self.scores(batch.features, batch.offsets)[:, 0], batch.labels)

    def save(self, path: Path) -> None:
        write_json(path, self.content())

    def to_json(self) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.content().items()}

    def content(self) -> dict[str, Any]:
        version = FAMILY_MODEL_FORMAT if self.encoding.needs_format_2 else PLAIN_MODEL_FORMAT
        if (
            self.encoding.needs_format_3(self.coef)
            or self.family not in FORMAT_2_FAMILIES
            or "link" in self.loss.to_json()
        ):
            version = MODEL_FORMAT
        content: dict[str, Any] = {"format": version, **self.loss.to_json()}
        content |= {"classes": self.encoding.classes}
        content |= {} if self.encoding.is_hashed else {"features": self.encoding.features}
        content |= {"coef": self.coef, "intercept": self.intercept}
        if errors := self.standard_errors:
            content["standard_errors"] = {key: _nulled(array) for key, array in vars(errors).items()}
        return content | {"encoding": self.encoding.to_json()}


def _nulled(numbers: Floats) -> Any:
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def load_model(source: str | Path) -> Model:
    """`source` is a model.json, or the folder of the run that wrote it, as a path or a URL."""
    address = address_of(source) if isinstance(source, str) and is_url(source) else str(source)
    path, opened = _behind_url(address) if is_url(address) else _on_disk(Path(address))
    stored = _read_json(path, opened)
    if not isinstance(stored, dict) or type(stored.get("format")) is not int:
        raise _not_a_model(path)
    if stored["format"] > MODEL_FORMAT:
        raise InputError(
            f"{path} has format {stored['format']}, and this nestgrad reads format {MODEL_FORMAT}; "
            "upgrade nestgrad"
        )
    if "coef" not in stored and "encoding" not in stored:
        raise _not_a_model(path)
    try:
        return _model_from(stored)
    except KeyError as error:
        reason = f"{error} is missing"
    except (TypeError, ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"{path} is damaged: {reason}; restore it or train again")


def _model_from(stored: dict[str, Any]) -> Model:
    encoding = Encoding.from_json(stored["encoding"], stored["classes"])
    family = {name: stored[name] for name in ("family", "power", "link", "theta") if name in stored}
    try:
        if make_family(**family).for_classes(len(encoding.classes)).free_parameter:
            raise TypeError
    except (InputError, TypeError):
        raise ValueError("its 'family' or 'power' is not known, or its 'link' or 'theta'") from None
    if (errors := stored.get("standard_errors")) is not None:
        errors = StandardErrors(_numbers(errors, "coef"), _numbers(errors, "intercept"))
    # Column-major, so that the product with a sparse matrix does not copy it for every batch.
    coef, intercept = np.asfortranarray(_numbers(stored, "coef")), _numbers(stored, "intercept")
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError("'coef' or 'intercept' holds values that are not finite numbers")
    return Model(encoding, coef, intercept, standard_errors=errors, **family)


def _not_a_model(path: str) -> InputError:
    return InputError(f"{path} is not a nestgrad model; give the {MODEL_FILE} of a run, and then the data")


def _on_disk(path: Path) -> tuple[str, Opener]:
    path = path / MODEL_FILE if path.is_dir() else path
    return str(path), lambda: path.open("rb")


def _behind_url(url: str) -> tuple[str, Opener]:
    storage = Storage()
    if not isinstance(file := storage.require(url, url), File):
        return _behind_url(below(url, MODEL_FILE))

    @contextmanager
    def opened() -> Iterator[BufferedReader]:
        with storage.open(file) as handle:
            yield handle.stream()

    return url, opened


def _read_json(path: str, opened: Opener) -> Any:
    try:
        with opened() as file:
            # Data given in the model's place can be huge, so it is turned away by its first bytes.
            if b"{" not in file.peek(64)[:64]:
                raise _not_a_model(path)
            return _parse(file)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give the {MODEL_FILE} of a finished run"
        ) from None
    except InputError:
        raise
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not JSON ({error}); restore it or train again") from None


def _parse(lines: Iterable[bytes]) -> Any:
    """Any JSON will do. In our own layout, the coefficients are read apart, and the names not at all."""
    rest, coef = [], None
    for line in lines:
        if line.startswith(b'  "features": [') and line.endswith(b'"],\n'):
            line = b"\n"
        elif _COEF_LINE.fullmatch(line):
            coef, line = _matrix(line), b'"coef": null,\n'
        rest.append(line)
    stored = json.loads(b"".join(rest))
    return stored | {"coef": coef} if coef is not None and isinstance(stored, dict) else stored


def _matrix(line: bytes) -> list[Floats]:
    rows, start = [], line.index(b"[") + 1
    while start := line.find(b"[", start) + 1:
        end, pieces = line.index(b"]", start), []
        while start <= end:
            stop = line.find(b",", start + _PIECE_BYTES, end)
            stop = end if stop < 0 else stop
            pieces.append(np.array(json.loads(b"[%s]" % line[start:stop]), np.float64))
            start = stop + 1
        rows.append(np.concatenate(pieces))
    return rows


def _numbers(stored: dict[str, Any], key: str) -> Floats:
    """A null becomes NaN."""
    try:
        return np.array(stored[key], np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{key!r} is not an array of numbers") from None
