"""The tables that the benchmarks fit. They are seeded, and written once, with pandas' defaults.

Numeric columns are normal, each correlated with its neighbour at 0.9. In a text column a level's share falls
as 1/rank, and its effect is drawn from N(0, 0.25²). The label is the last column, and is named `label`.
"""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from nestcore.batch import Floats

CORRELATION = 0.9
LEVEL_EFFECT = 0.25
INSURANCE_LEVELS = (2, 3, 4, 5, 7, 10, 15, 22, 41, 100, 150, 300)
CLICK_LEVELS = (5, 10, 25, 60, 200, 700, 2_000, 10_000, 25_000, 100_000)
MANY_CLICK_LEVELS = (5, 10, 25, 60, 200, 700, 2_000, 97_000, 900_000, 4_000_000)


class _Columns:
    """A table's columns so far, and the linear predictor to which each adds its effect."""

    def __init__(self, rows: int) -> None:
        self.rows, self.random = rows, np.random.default_rng(0)
        self.values: dict[str, Any] = {}
        self.predictor: Floats = np.zeros(rows)

    def add_numbers(self, count: int, effect: float = 1.0) -> "_Columns":
        columns = self.random.standard_normal((count, self.rows))
        for index in range(1, count):
            columns[index] *= (1 - CORRELATION**2) ** 0.5
            columns[index] += CORRELATION * columns[index - 1]
        self.values |= {f"x{index}": column for index, column in enumerate(columns)}
        self.predictor += effect / count**0.5 * self.random.standard_normal(count) @ columns
        return self

    def draw_codes(self, levels: int) -> NDArray[np.intp]:
        shares = np.cumsum(1 / np.arange(1, levels + 1))
        return np.asarray(np.searchsorted(shares, self.random.random(self.rows) * shares[-1]))

    def add_text(self, name: str, codes: NDArray[np.intp], levels: int) -> None:
        names = pa.array([f"{name}_{number}" for number in self.random.permutation(levels)])
        self.values[name] = names.take(codes).to_pandas()
        self.predictor += self.random.normal(0, LEVEL_EFFECT, levels)[codes]

    def add_texts(self, level_counts: Sequence[int]) -> "_Columns":
        for index, levels in enumerate(level_counts):
            self.add_text(f"c{index}", self.draw_codes(levels), levels)
        return self

    def with_label(self, label: NDArray[Any]) -> pd.DataFrame:
        return pd.DataFrame({**self.values, "label": label}, copy=False)

    def with_classes(self, intercept: float = 0.0) -> pd.DataFrame:
        return self.with_label(
            (self.predictor + intercept > self.random.logistic(size=self.rows)).astype(int)
        )


def _insurance(rows: int) -> pd.DataFrame:
    columns = _Columns(rows).add_texts(INSURANCE_LEVELS).add_numbers(8, effect=0.3)
    return columns.with_label(columns.random.poisson(np.exp(columns.predictor - 2)))


def _clicks(rows: int, level_counts: Sequence[int] = CLICK_LEVELS) -> pd.DataFrame:
    return _Columns(rows).add_texts(level_counts).add_numbers(5, effect=0.5).with_classes(intercept=-2)


def _classes(rows: int, classes: int = 20, features: int = 384) -> pd.DataFrame:
    columns = _Columns(rows).add_numbers(features)
    label = columns.random.integers(classes, size=rows)
    for name, means in zip(columns.values, columns.random.normal(0, 0.04, (features, classes)), strict=True):
        columns.values[name] = (columns.values[name] + means[label]).astype(np.float32)
    return columns.with_label(label)


def _towns(rows: int, towns: int = 10_000, districts: int = 950, regions: int = 50) -> pd.DataFrame:
    """Each town lies in one district and each district in one region. Every town has a row."""
    columns = _Columns(rows)
    town = columns.draw_codes(towns)
    town[:towns] = np.arange(towns)[:rows]
    town = columns.random.permutation(town)
    district = columns.random.integers(districts, size=towns)[town]
    columns.add_text("town", town, towns)
    columns.add_text("district", district, districts)
    columns.add_text("region", columns.random.integers(regions, size=districts)[district], regions)
    return columns.add_numbers(3).with_classes()


@dataclass(frozen=True)
class Table:
    name: str
    rows: int
    frame: Callable[[int], pd.DataFrame]
    """Makes the table with this many rows."""
    family: str = "logistic"

    def file(self, rows: int | None = None, suffix: str = "parquet", row_groups: int | None = None) -> Path:
        """`suffix` is parquet or csv. Without `row_groups`, pandas makes one for each 1,048,576 rows."""
        count = rows or self.rows

        def write(path: Path) -> None:
            if suffix == "csv":
                self.frame(count).to_csv(path, index=False)
            else:
                self.frame(count).to_parquet(path, row_group_size=row_groups and count // row_groups)

        return cached(f"{self.name}-{count}{f'-in-{row_groups}' if row_groups else ''}.{suffix}", write)


TABLES = {
    table.name: table
    for table in (
        Table("dense", 1_000_000, lambda rows: _Columns(rows).add_numbers(100).with_classes()),
        Table("insurance", 2_000_000, _insurance, "poisson"),
        Table("clicks", 2_000_000, _clicks),
        Table("classes", 60_000, _classes),
        Table("wide", 100_000, lambda rows: _Columns(rows).add_numbers(2_000).with_classes()),
        Table("towns", 30_000, _towns),
        Table("many-clicks", 20_000_000, lambda rows: _clicks(rows, MANY_CLICK_LEVELS)),
    )
}


def cached(name: str, write: Callable[[Path], None]) -> Path:
    folder = Path(tempfile.gettempdir()) / f"nestgrad-benchmarks-{os.getuid()}"
    folder.mkdir(0o700, exist_ok=True)
    if not (path := folder / name).exists():
        print(f"writing {path}, which later runs reuse", flush=True)
        write(draft := folder / f"draft-{name}")
        with draft.open("rb") as file:
            os.fsync(file.fileno())  # or the disk would still be busy with it while we measure
        draft.rename(path)
    return path
