"""What can be said against a model before its first round."""

import math

from nestcore.errors import InputError
from nestcore.losses.kernel import theta_shape
from nestcore.losses.links import LOG
from nestcore.notes import Note, advice, option, warning
from nestcore.wording import quoted
from nestdata.encoding.features import Encoding

from ..loading.dataset import Dataset
from ..settings import Settings
from .inference import check_size

_WIDE_LOGARITHMS, _LARGE_LOGARITHMS = 3.0, 25.0
"""Even the populations of countries have logarithms with a standard deviation and a mean below these."""


def refuse_what_must_fail(dataset: Dataset, settings: Settings, encoding: Encoding | None) -> None:
    if settings.standard_errors:
        check_size(math.prod(theta_shape(dataset.features, dataset.classes)))
    if settings.folds > dataset.rows:
        raise InputError(f"{option('folds')} is {settings.folds}, and there are only {dataset.rows} rows")
    if encoding and encoding.has_offsets and dataset.classes > 2:
        raise InputError(
            f"{option('offset')} is added to the score of the second of two classes, "
            f"and there are {dataset.classes}"
        )
    settings.make_family().for_classes(dataset.classes).check(dataset.moments, settings.fit_intercept)


def doubts(dataset: Dataset, settings: Settings, encoding: Encoding | None) -> list[Note]:
    """Signs that the user meant another model."""
    moments, notes = dataset.moments, []
    shares = [value for value in encoding.classes if not isinstance(value, str)] if encoding else []
    if encoding and len(shares) > 2 and min(shares) >= 0 and max(shares) <= 1:
        notes.append(
            warning(
                f"check the label {quoted(encoding.label_column)}: its {len(shares)} values from 0 to 1 are "
                f"taken as classes; for proportions give {option('family', 'binomial')}, and the number of "
                f"trials as {option('weight')}"
            )
        )
    mean, spread = moments.offset_mean, math.sqrt(moments.offset_variance)
    is_raw = mean > 0 and (spread > _WIDE_LOGARITHMS or mean > _LARGE_LOGARITHMS)
    if is_raw and settings.make_family().link is LOG and not (encoding and encoding.exposure_column):
        notes.append(
            warning(
                f"check the offset: with a mean of {mean:.3g} and a standard deviation of {spread:.3g} it "
                "does not look like a logarithm, yet it is added to that of the prediction; give a time at "
                f"risk or the like as {advice('--exposure', 'exposure')} instead"
            )
        )
    return notes
