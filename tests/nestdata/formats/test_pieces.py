"""A file read in pieces gives the rows, and the errors, of the file read whole."""

import gzip
import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nestcore.errors import InputError, RunError
from nestdata import limits
from nestdata.formats.blocks import CutError, Header
from nestdata.formats.pieces import Piece, open_piece
from nestdata.formats.sources import open_source
from nestdata.formats.storage import ChangedError, Storage
from nestdata.options import DataOptions, Quantity
from tests.nestdata.reading import as_parquet, write

OPTIONS = DataOptions()
NUMBERS = range(60)
CSV = "x,name,label\n" + "".join(f'{row}.5,"a, {row}",{row % 2}\n' for row in NUMBERS)
FILES = {
    "csv": CSV,
    "csv with a title and CR LF": ("\ufeffOur data\n\n" + CSV).replace("\n", "\r\n").rstrip(),
    "libsvm": "# rows\n" + "".join(f"{row % 2}:2 1:{row}.5 7:1\n" for row in NUMBERS),
    "json lines": "".join(json.dumps({"x": row, "label": row % 2}) + "\n" for row in NUMBERS),
    "parquet": as_parquet({"x": NUMBERS, "label": [row % 2 for row in NUMBERS]}, row_group_size=7),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 100)


def plan_of(path, cut=True, storage=None):
    with open_source(str(path), OPTIONS, None, storage) as source:
        return source.plan(["label"], cut)


def sent(record):
    return json.loads(json.dumps(record.to_json()))


def rows_of(plan, storage=None):
    """Each with its place, as another process would read them."""
    header, rows = Header.from_json(sent(plan.header)), []
    for piece in plan.pieces:
        with open_piece(Piece.from_json(sent(piece)), header, OPTIONS, storage) as part:
            for block in part.blocks():
                columns = [block.cells(at) for at in range(len(part.names))]
                for row in range(block.rows):
                    sparse = block.sparse[[row]].data.tolist() if part.indexed else []
                    rows.append(
                        [block.place(row), *(each.texts[each.codes[row]] for each in columns), *sparse]
                    )
    return rows


@pytest.mark.parametrize("form", FILES)
@pytest.mark.parametrize("size", [9, 100, 333])
def test_pieces_hold_every_row_once_and_know_its_line(tmp_path, monkeypatch, form, size):
    monkeypatch.setattr(limits, "PIECE_BYTES", size)
    plan = plan_of(path := write(tmp_path, FILES[form]))
    assert len(plan.pieces) > 2
    assert len(rows := rows_of(plan)) == 60
    assert rows == rows_of(plan_of(path, cut=False))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV.encode()),
        CSV.encode("utf-16"),
        CSV.replace("\n", "\r"),
        CSV.replace("a, 3", "a,\n3"),
        CSV.replace("a, 3", "café").encode("cp1252"),
    ],
    ids=["compressed", "utf-16", "CR", "quoted line ends", "guessed code page"],
)
def test_what_cannot_be_cut_is_one_piece(tmp_path, content):
    plan = plan_of(write(tmp_path, content))
    assert (len(plan.pieces), len(rows_of(plan))) == (1, 60)


def test_a_cut_inside_quotes_is_never_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 2**17)
    plain = "1,some words that make the line longer,0\n" * 8000
    path = write(tmp_path, f'x,name,label\n{plain}2,"' + "word\n" * 50_000 + '",1\n')
    plan = plan_of(path)

    def count(plan):
        total = 0
        for piece in plan.pieces:
            with open_piece(piece, plan.header, OPTIONS) as part:
                total += sum(block.rows for block in part.blocks())
        return total

    with pytest.raises(CutError):
        count(plan)
    assert count(plan_of(path, cut=False)) == 8001


def test_a_bad_line_in_a_late_piece_has_its_number(tmp_path):
    with pytest.raises(InputError, match="line 62: 2 cells where other lines have 3"):
        rows_of(plan_of(write(tmp_path, CSV + "1,2\n" + CSV.partition("\n")[2])))


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_file_that_changed_since_planning_is_one_error(tmp_path, form):
    plan = plan_of(path := write(tmp_path, FILES[form]))

    def read_while_it_is_rewritten():
        with open_piece(plan.pieces[0], plan.header, OPTIONS) as part:
            list(part.blocks())
            os.utime(path, (1, 1))

    with pytest.raises(ChangedError, match="changed while"):
        read_while_it_is_rewritten()
    path.write_bytes(b"\0")
    with pytest.raises(ChangedError, match="changed while"):
        rows_of(plan)
    path.unlink()
    with pytest.raises(ChangedError, match="disappeared"):
        rows_of(plan)


def test_planning_many_small_parts_opens_only_the_first(tmp_path, monkeypatch):
    for number in range(1200):
        write(tmp_path, f"x,label\n{number},1\n", f"part-{number}.csv")
    opened, original = [], Storage.open
    monkeypatch.setattr(Storage, "open", lambda self, file: opened.append(file) or original(self, file))
    plan = plan_of(tmp_path)
    assert [piece.file.source for piece in plan.pieces] == [f"{tmp_path}/part-{n}.csv" for n in range(1200)]
    assert len(opened) == 1


def test_the_guard_sees_every_file_before_it_is_opened(tmp_path):
    np.save(array := tmp_path / "x.npy", np.ones((2, 2)))
    np.save(labels := tmp_path / "secret.npy", [0, 1])
    pq.write_table(pa.table({"x": [1], "label": [1]}), table := tmp_path / "secret.parquet")

    def guard(address):
        if "secret" in os.path.basename(address):
            raise RunError("outside the root")
        return address

    with pytest.raises(RunError, match="outside the root"):
        rows_of(plan_of(table), Storage(guard))
    plan, options = plan_of(array), DataOptions(labels_file=str(labels))
    with (
        pytest.raises(RunError, match="outside"),
        open_piece(plan.pieces[0], plan.header, options, Storage(guard)),
    ):
        pass


def test_options_survive_json():
    options = DataOptions(drop=("a",), quantity=Quantity("gamma", 0, False), missing=("-1",), header=False)
    assert DataOptions.from_json(sent(options)) == options
