"""Every Arrow type and Parquet encoding is understood or refused by name, and sizes have their limits."""

import uuid
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from nestdata import limits
from nestdata.formats.sources import open_source
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, load, refusal, saved, write

OTHERS = {"x": [1.0, 2.0, 3.0, 4.0], "y": [0, 1, 0, 1]}
UUID = uuid.UUID(int=7)


def as_arrow(columns, stream=False, **options):
    def save(file):
        table, new = pa.table(columns), pa.ipc.new_stream if stream else pa.ipc.new_file
        with new(file, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table)

    return saved(save)


def in_each_format(column):
    yield as_arrow({"c": column, **OTHERS})
    yield as_arrow({"c": column, **OTHERS}, stream=True, compression="zstd")
    try:
        content = as_parquet({"c": column, **OTHERS})
    except pa.ArrowException:
        return  # Parquet has no such type
    yield content


def of(kinds, first, second):
    return [pa.array([first, second, None, first], kind) for kind in kinds]


def in_runs(column):
    return pa.RunEndEncodedArray.from_arrays(pa.array([1, 2, 3, 4], pa.int16()), column)


def as_dictionary(column):
    if isinstance(column.type, pa.BaseExtensionType):  # pyarrow cannot read a dictionary of these
        return column
    return pa.DictionaryArray.from_arrays(pa.array([0, 1, None, 0], pa.uint8()), column.slice(0, 2))


def name(column):
    return str(column.type)[:40] if isinstance(column, pa.Array) else ""


INTEGERS = [getattr(pa, f"{sign}int{bits}")() for sign in ("", "u") for bits in (8, 16, 32, 64)]
DECIMALS = [getattr(pa, f"decimal{bits}")(5, 2) for bits in (32, 64, 128, 256)]
UNITS = ["s", "ms", "us", "ns"]
NUMBERS = [
    *of([*INTEGERS, pa.float32(), pa.float64(), pa.bool8()], 1, 0),
    *of([pa.float16()], np.float16(1), np.float16(0)),
    *of(DECIMALS, Decimal(1), Decimal(0)),
    *of([pa.bool_()], True, False),
    *of(map(pa.duration, UNITS), timedelta(seconds=1), timedelta()),
    *of([pa.month_day_nano_interval()], (0, 1, 10**9 - 86_400 * 10**9), (0, 0, 0)),
]
STRINGS = [pa.string(), pa.large_string(), pa.string_view(), pa.json_()]
BYTES = [pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(1)]
LEVELS = [
    *((column, "a") for column in of(STRINGS + BYTES, "a", "b")),
    *((column, str(UUID)) for column in of([pa.uuid()], UUID.bytes, b"z" * 16)),
    *((column, "2024-01-01") for column in of([pa.date32(), pa.date64()], date(2024, 1, 1), date.max)),
    *(
        (column, "10:30:00")
        for column in of([*map(pa.time32, UNITS[:2]), *map(pa.time64, UNITS[2:])], time(10, 30), time(11))
    ),
    *(
        (column, "2024-01-01 10:30:00")
        for zone in (None, "Europe/Paris", "+05:30", "Nowhere/Known")
        for column in of(
            [pa.timestamp(unit) for unit in UNITS], datetime(2024, 1, 1, 10, 30), datetime(2025, 1, 1)
        )
        for column in [column.cast(pa.timestamp(column.type.unit, zone))]
    ),
]
LISTS = [pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda kind: pa.list_(kind, 1)]
REFUSED = [
    *of([make(pa.int8()) for make in LISTS], [1], [2]),
    *of([pa.fixed_shape_tensor(pa.int8(), [1])], [1], [2]),
    *of([pa.struct({"a": pa.int8(), "b": pa.string()})], {"a": 1}, {"a": 2}),
    *of([pa.map_(pa.string(), pa.int8())], {"a": 1}, {}),
    *of(BYTES, b"\xff", b"a"),
    *of(BYTES, b"\x00", b"a"),
    *of([pa.opaque(pa.binary(), "shape", "vendor")], b"a", b"b"),
    *of([pa.month_day_nano_interval()], (1, 0, 0), (0, 0, 0)),
    pa.UnionArray.from_sparse(pa.array([0] * 4, pa.int8()), [pa.array(range(4))]),
    pa.UnionArray.from_dense(
        pa.array([0] * 4, pa.int8()), pa.array(range(4), pa.int32()), [pa.array(range(4))]
    ),
]


@pytest.mark.parametrize("column", NUMBERS, ids=name)
def test_numbers(tmp_path, column):
    for content in [*in_each_format(column), as_arrow({"c": in_runs(column), **OTHERS})]:
        assert load(tmp_path, content).features[:, 0].tolist() == [1, 0, 2 / 3, 1]
    levels = load(tmp_path, as_arrow({"c": as_dictionary(column), **OTHERS}), categorical=("c",)).features
    assert levels[:, :3].argmax(axis=1).tolist() == [2, 1, 0, 2]


@pytest.mark.parametrize(("column", "level"), LEVELS, ids=name)
def test_levels(tmp_path, column, level):
    encodings = [as_arrow({"c": encode(column), **OTHERS}) for encode in (in_runs, as_dictionary)]
    for content in [*in_each_format(column), *encodings]:
        loaded = load(tmp_path, content)
        assert loaded.names[:2] == ["c=", f"c={level}"]
        assert loaded.features[:, :3].argmax(axis=1).tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize("column", REFUSED, ids=name)
def test_any_other_type_is_refused_by_name_and_can_be_dropped(tmp_path, column):
    for content in in_each_format(column):
        message = refusal(tmp_path, content)
        assert "column 'c': its " in message
        assert "--drop" in message
        assert load(tmp_path, content, drop=("c",)).features[:, 0].tolist() == OTHERS["x"]


def test_a_column_of_nulls_is_left_out(tmp_path):
    assert all(load(tmp_path, content).names == ["x"] for content in in_each_format(pa.nulls(4)))


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize(
    ("encoding", "values"),
    [
        *(
            (name, ["ab", "ac", "ac", "ab"])
            for name in ("PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY")
        ),
        *((name, [1, 0, 0, 1]) for name in ("DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT")),
        ("BYTE_STREAM_SPLIT", [1.0, 0.0, 0.0, 1.0]),
        ("RLE", [True, False, False, True]),
    ],
)
def test_parquet_encodings(tmp_path, version, encoding, values):
    options = {"use_dictionary": False, "column_encoding": {"c": encoding}, "data_page_version": version}
    for repeats in (1, 2000):
        content = as_parquet({"c": values * repeats, "y": OTHERS["y"] * repeats}, **options)
        assert load(tmp_path, content).features[:, 0].tolist() == [1, 0, 0, 1] * repeats


def test_sparks_timestamps_reach_to_the_year_9999(tmp_path):
    moments = pa.array([datetime(1, 1, 1), datetime(9999, 12, 31)] * 2)
    content = as_parquet({"c": moments, **OTHERS}, use_deprecated_int96_timestamps=True, store_schema=False)
    assert load(tmp_path, content).names == ["c=0001-01-01", "c=9999-12-31", "x"]


def test_what_duckdb_and_polars_write(tmp_path):
    rows = "select to_hours(range * 20) wait, 'id-' || range id, to_months(1) term, range % 2 y from range(4)"
    duckdb.sql(f"copy ({rows}) to '{tmp_path / 'duck'}' (format parquet, parquet_version v2)")
    assert "column 'term': its intervals count months" in refusal(tmp_path, tmp_path / "duck")
    loaded = load(tmp_path, tmp_path / "duck", drop=("term",))
    assert loaded.features[:, :2].tolist() == [[0, 1], [72_000, 0], [144_000, 0], [216_000, 0]]
    frame = pl.DataFrame(OTHERS).with_columns(c=pl.Series(["7", "3", "7", "3"], dtype=pl.Categorical))
    assert load(tmp_path, saved(frame.write_ipc)).names == ["x", "c=3", "c=7"]


LONG_TEXTS = [pa.array(["a", "b", "c" * 600, None], kind) for kind in STRINGS]


@pytest.mark.parametrize(
    "column", [*LONG_TEXTS, LONG_TEXTS[0].dictionary_encode(), in_runs(LONG_TEXTS[0])], ids=name
)
def test_the_limit_holds_for_each_row(tmp_path, monkeypatch, column):
    monkeypatch.setattr(limits, "MAX_LINE_CHARACTERS", 1000)
    for save in (as_arrow, as_parquet)[: 2 - pa.types.is_run_end_encoded(column.type)]:
        assert load(tmp_path, save({"c": column, **OTHERS})).data.rows == 4
        assert "row 3 is past the limit" in refusal(tmp_path, save({"c": column, "d": column, **OTHERS}))


@pytest.mark.parametrize(
    "save",
    [
        lambda columns: as_arrow(columns, compression="zstd"),
        lambda columns: as_arrow(columns, stream=True, compression="lz4"),
        lambda columns: as_arrow(columns | {"c": columns["c"].dictionary_encode()}, compression="zstd"),
        lambda columns: as_parquet(columns, compression="zstd"),
        lambda columns: as_parquet(
            columns, compression="zstd", use_dictionary=False, data_page_version="2.0"
        ),
    ],
)
def test_a_small_file_is_refused_before_it_unpacks_to_too_much(tmp_path, monkeypatch, save):
    content = save({"c": pa.array(["a", "b", "c" * 2**22, "a"]), **OTHERS})
    monkeypatch.setattr(limits, "MAX_BUFFER_BYTES", 2**21)
    monkeypatch.setattr(limits, "MAX_LINE_CHARACTERS", 2**21)
    assert "unpacks from" in refusal(tmp_path, content)


def test_arrays_are_read_within_the_limits_too(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_CELLS", 1000)
    content = saved(np.savez_compressed, X=np.full((100, 1), "a" * 1000), y=np.arange(100) % 2)
    with open_source(str(write(tmp_path, content)), DataOptions(), None) as source:
        assert max(block.rows for part in source.parts(None) for block in part.blocks()) <= 4
    monkeypatch.setattr(limits, "MAX_FEATURES", 1000)
    csr = {"data": np.ones(2000), "indices": np.zeros(2000, int), "indptr": [0, 0, 2000], "shape": [2, 1]}
    assert "row 2 is past the limit" in refusal(tmp_path, saved(np.savez, **csr, format="csr", y=[0, 1]))


def test_values_that_share_their_bytes_in_the_file_are_decoded_a_few_at_a_time(tmp_path, monkeypatch):
    options = {"use_dictionary": False, "column_encoding": {"c": "DELTA_BYTE_ARRAY"}}
    content = as_parquet({"c": ["a" * 5000] * 5000, "y": [0, 1] * 2500}, **options)
    monkeypatch.setattr(limits, "MAX_BATCH_BYTES", 2**20)
    with open_source(str(write(tmp_path, content)), DataOptions(), None) as source:
        sizes = [batch[0].nbytes for part in source.parts(None) for batch in part.batches()]
    assert max(sizes) <= 2**20 < 5000**2 <= sum(sizes)


@pytest.mark.parametrize("save", [as_parquet, as_arrow])
@pytest.mark.parametrize(
    "kinds", [["f8"] * 3, ["f4", "f4", "i8", "i8", "f8", "i4", "i4", "u8", "u8", "f2", "f2", "f8", "f8"]]
)
def test_neighbours_of_one_type_keep_their_values_and_gaps_in_every_block(tmp_path, monkeypatch, save, kinds):
    random, columns, expected = np.random.default_rng(0), {}, []
    for at, kind in enumerate(kinds):
        is_float = kind[0] == "f"
        values = (
            random.normal(size=50) if is_float else random.integers(np.iinfo(kind).max, size=50, dtype=kind)
        )
        values, gaps = values.astype(kind), random.random(50) < 0.2 * (at % 2)
        columns[f"x{at}"] = pa.array(values, mask=gaps)
        expected.append(np.where(gaps, np.nan, values.astype(float)))
    monkeypatch.setattr(limits, "BLOCK_CELLS", 7 * len(kinds))
    with open_source(str(write(tmp_path, save(columns))), DataOptions(), None) as source:
        read = [block.numbers(range(len(kinds))) for part in source.parts(None) for block in part.blocks()]
    assert [unread for _, unread in read] == [[]] * 8
    assert all(numbers.dtype == float and numbers.flags.writeable for numbers, _ in read)
    np.testing.assert_array_equal(np.vstack([numbers for numbers, _ in read]), np.transpose(expected))
