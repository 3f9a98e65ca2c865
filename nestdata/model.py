"""A trained model, and model.json."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestdata.encoding.features import Encoding

FORMAT = 1
MODEL_FILE = "model.json"


@dataclass(frozen=True, eq=False)
class Model:
    encoding: Encoding
    coef: Floats
    """As in scikit-learn: one row for two classes, else a row for each class. In the data's own units."""
    intercept: Floats

    def __post_init__(self) -> None:
        classes = len(self.encoding.classes)
        shape = (1 if classes == 2 else classes, self.encoding.n_features)
        if self.coef.shape != shape or self.intercept.shape != shape[:1]:
            raise ValueError(f"'coef' and 'intercept' do not fit {classes} classes and {shape[1]} features")

    def scores(self, features: Matrix) -> Floats:
        """Rows × classes; the probabilities are their softmax."""
        scores: Floats = features @ self.coef.T + self.intercept
        return np.hstack([np.zeros_like(scores), scores]) if len(self.coef) == 1 else scores

    def probabilities(self, features: Matrix) -> Floats:
        """Rows × classes, in the order of `encoding.classes`."""
        scores = self.scores(features)
        odds: Floats = np.exp(scores - scores.max(axis=1, keepdims=True))
        odds /= odds.sum(axis=1, keepdims=True)
        return odds

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "classes": self.encoding.classes,
            "features": self.encoding.features,
            "coef": self.coef.tolist(),
            "intercept": self.intercept.tolist(),
            "encoding": self.encoding.to_json(),
        }


def load_model(path: str | Path) -> Model:
    """`path` is a model.json, or the folder of the run that wrote it."""
    path = Path(path)
    if path.is_dir():
        path /= MODEL_FILE
    stored = _read_json(path)
    if not isinstance(stored, dict) or type(stored.get("format")) is not int:
        raise _not_a_model(path)
    if stored["format"] > FORMAT:
        raise InputError(
            f"{path} has format {stored['format']}, and this nestgrad reads format {FORMAT}; upgrade nestgrad"
        )
    if "coef" not in stored and "encoding" not in stored:
        raise _not_a_model(path)
    try:
        encoding = Encoding.from_json(stored["encoding"], stored["classes"])
        # Column-major, so that the product with a sparse matrix does not copy it for every batch.
        return Model(encoding, np.asfortranarray(_numbers(stored, "coef")), _numbers(stored, "intercept"))
    except KeyError as error:
        reason = f"{error} is missing"
    except (TypeError, ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"{path} is damaged: {reason}; restore it or train again")


def _not_a_model(path: Path) -> InputError:
    return InputError(f"{path} is not a nestgrad model; give the {MODEL_FILE} of a run, and then the data")


def _read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            # Data given in the model's place can be huge, so it is turned away by its first bytes.
            if b"{" not in (start := file.read(64)):
                raise _not_a_model(path)
            content = start + file.read()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give the {MODEL_FILE} of a finished run"
        ) from None
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not JSON ({error}); restore it or train again") from None


def _numbers(stored: dict[str, Any], key: str) -> Floats:
    try:
        numbers = np.array(stored[key], np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{key!r} is not an array of numbers") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{key!r} holds values that are not finite numbers")
    return numbers
