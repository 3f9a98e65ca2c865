"""Reads test files as training does, and gathers the batches."""

import io
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nestcore.errors import InputError
from nestdata.intake.training import TrainingData, open_training_data
from nestdata.options import DataOptions


@dataclass
class Loaded:
    data: TrainingData
    features: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None

    @property
    def names(self):
        return self.data.encoding.features

    @property
    def classes(self):
        return self.data.encoding.classes

    @property
    def description(self):
        return "\n".join(map(str, self.data.notes))


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gather(batches):
    batches = list(batches)
    weights = None if batches[0].weights is None else np.concatenate([batch.weights for batch in batches])
    features = np.vstack([dense(batch.features) for batch in batches])
    return features, np.concatenate([batch.labels for batch in batches]), weights


def saved(save, *arguments, **named):
    file = io.BytesIO()
    save(file, *arguments, **named)
    return file.getvalue()


def as_parquet(columns, **options):
    return saved(lambda file: pq.write_table(pa.table(columns), file, **options))


def write(folder, content, name="data"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def open_data(folder, source, **options):
    """`source` is a path, or the content of a file to write."""
    path = source if isinstance(source, Path) else write(folder, source)
    return open_training_data(str(path), DataOptions(**options), Path(tempfile.mkdtemp(dir=folder)))


def load(folder, source, **options):
    data = open_data(folder, source, **options)
    loaded = Loaded(data, *gather(data.batches()))
    assert loaded.features.shape == (data.rows, data.n_features)
    assert loaded.features.dtype == np.float64
    return loaded


def refusal(folder, source, **options):
    with pytest.raises(InputError) as caught:
        open_data(folder, source, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
