"""An exposure multiplies a row's mean, so under the log link its logarithm is an offset."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nestcore import portable
from nestcore.batch import Batch, Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.notes import Note
from nestcore.wording import counted
from nestdata.encoding.values import cell_place, read_within
from nestdata.formats.blocks import Block, Part

NEED = f"every row needs a number from 0 to {MAX_FEATURE_VALUE:g}"
IMPOSSIBLE = "the exposure is 0, but the label is not; correct the row or remove it"


def read_exposures(part: Part, block: Block, position: int) -> Floats:
    return read_within(part, block, position, (0, MAX_FEATURE_VALUE), "exposure", NEED)


def offsets_to_predict(offsets: Floats | None, exposures: Floats) -> Floats:
    """No exposure gives −∞, and so a mean of 0."""
    return np.where(exposures, _added(offsets, exposures), -np.inf)


def offsets_and_weights(
    offsets: Floats | None, weights: Floats | None, exposures: Floats
) -> tuple[Floats, Floats]:
    """To train or to validate on. A row without exposure says nothing, so it gets no weight."""
    return _added(offsets, exposures), np.where(exposures, 1.0 if weights is None else weights, 0.0)


def impossible_rows(labels: NDArray[np.float64], weights: Floats | None, exposures: Floats) -> list[int]:
    has_weight = True if weights is None else weights > 0
    return list(np.flatnonzero((exposures == 0) & (labels != 0) & has_weight)[:1])


def exposed(batch: Batch, part: Part, block: Block, position: int) -> tuple[Batch, int]:
    """The block's rows with their exposure, and how many have none."""
    exposures = read_exposures(part, block, position)
    for row in impossible_rows(batch.labels, batch.weights, exposures):
        raise InputError(f"{cell_place(part, block, row, position)}: {IMPOSSIBLE}")
    offsets, weights = offsets_and_weights(batch.offsets, batch.weights, exposures)
    return replace(batch, offsets=offsets, weights=weights), int((exposures == 0).sum())


def unexposed_note(count: int) -> Note:
    return Note(f"left out {counted(count, 'row')} with an exposure of 0 and a label of 0")


def _added(offsets: Floats | None, exposures: Floats) -> Floats:
    logarithms = portable.log(np.where(exposures, exposures, 1.0))
    return logarithms if offsets is None else offsets + logarithms
