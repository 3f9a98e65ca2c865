"""Loads arrays that are in this process's memory, with one copy that all local workers share."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix, sparse_view
from nestcore.chunks import MOST_CHUNKS, segments_of
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE, MAX_PARAMETERS, within
from nestcore.losses.kernel import theta_shape
from nestcore.matrices.coded import CodedMatrix
from nestcore.rows.folders import private_folder
from nestcore.rows.spool import Extent, SegmentFiles, read_rows
from nestcore.rows.summary import RowSummary
from nestcore.threads import in_threads

from .dataset import Dataset
from .service import DataService

_PIECE_VALUES = 2**20


@contextlib.contextmanager
def load_arrays(
    X: Matrix,
    labels: NDArray[Any],
    classes: int,
    service: DataService,
    weights: Floats | None = None,
    offsets: Floats | None = None,
    folds: NDArray[np.int32] | None = None,
    most_chunks: int = MOST_CHUNKS,
    clusters: NDArray[np.int32] | None = None,
) -> Iterator[Dataset]:
    """X is a matrix of any real type, or StoredRows. With no classes, the labels are quantities."""
    rows, features = X.shape
    height, outputs = theta_shape(features, classes)
    if height * outputs > MAX_PARAMETERS:
        raise InputError(
            f"{features:,} features and {classes:,} classes make {height * outputs:,} coefficients, "
            f"and the limit is {MAX_PARAMETERS:,}"
        )
    is_scipy = hasattr(X, "tocsr") and not isinstance(X, CodedMatrix)
    matrix = np.asarray(X) if isinstance(X, np.ndarray) else X.tocsr() if is_scipy else X
    labels = np.asarray(labels, np.int32 if classes else np.float64)
    others = Batch(np.empty((rows, 0)), labels, weights, offsets, folds, clusters)
    step = max(1, _PIECE_VALUES * rows // max(1, matrix.size))
    neighbours = service.neighbours
    new_summary = partial(RowSummary.empty, rows, features, classes, most_chunks)
    with contextlib.ExitStack() as stack:
        folder = neighbours.folder if neighbours else stack.enter_context(private_folder())
        files = SegmentFiles(folder)
        stack.callback(files.delete)

        def store(start: int) -> tuple[Extent, RowSummary]:
            summary = new_summary()
            batch = replace(others.between(start, start + step), features=matrix[start : start + step])
            segments = segments_of(_canonical(batch), classes)
            return files.append(_counted(segments, start, summary, not neighbours)), summary

        total, extents = new_summary(), []
        for extent, summary in in_threads(store, range(0, rows, step)):
            extents.append(extent)
            total.merge(summary)
        is_plain = bool(classes) and offsets is None and folds is None
        directions: dict[str, object] = {"mapped": extents} | ({} if neighbours else {"main node": None})
        groups = 0 if clusters is None else int(clusters.max()) + 1
        yield Dataset(
            total, partial(read_rows, extents, features, classes), directions, is_plain, clusters=groups
        )


def _canonical(batch: Batch) -> Batch:
    if not batch.is_sparse:
        return batch
    matrix = batch.features
    arrays = matrix.data.astype(np.float64), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    matrix = sparse_view(*arrays, matrix.shape[1])
    matrix.sum_duplicates()
    return replace(batch, features=matrix)


def _counted(segments: Iterator[Batch], first_row: int, summary: RowSummary, hashed: bool) -> Iterator[Batch]:
    """Checks and sums each segment on its way to the file, while it is in the processor's cache."""
    for segment in segments:
        numbers: Matrix = (
            segment.features.numbers if isinstance(segment.features, CodedMatrix) else segment.features
        )
        values = numbers.data if segment.is_sparse else numbers.ravel("K")
        if not within(values, MAX_FEATURE_VALUE):
            if np.isfinite(values).all():
                raise InputError(f"X has a value beyond {MAX_FEATURE_VALUE:g} in size: rescale that feature")
            value = "NaN" if np.isnan(values).any() else "infinity"
            raise InputError(f"Input X contains {value}: fill in or remove those values")
        summary.add(segment, first_row, hashed)
        first_row += segment.rows
        yield segment
