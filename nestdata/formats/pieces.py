"""A piece is a file or a stretch of one, described so that any process can read it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestdata.formats.blocks import Block, Cells, Cut, Dictionary, Header, Names, Part
from nestdata.formats.opened import Opened
from nestdata.formats.recognition import open_as, recognise
from nestdata.formats.storage import File, Storage
from nestdata.formats.table_file import TableFile
from nestdata.options import DataOptions
from nestdata.spelling import tidy


@dataclass(frozen=True)
class Piece:
    file: File
    partition: Mapping[str, str] = field(default_factory=dict)
    """Columns with one value for the whole file, as folders named year=2024 give them."""
    format: str | None = None
    cut: Cut | None = None
    """None for the whole file."""
    table: TableFile | None = None

    @property
    def bytes(self) -> int:
        """As stored."""
        start, stop = self.cut["span"] if self.cut else (0, self.file.size)
        return int(stop - start)

    @property
    def rows(self) -> int | None:
        return self.cut.get("rows") if self.cut else None

    @property
    def continues(self) -> bool:
        """Whether it begins inside a row group."""
        return bool(self.cut and self.cut.get("skip"))

    def slices(self, wanted: int) -> list["Piece"]:
        """A row group in about so many pieces of whole blocks. Any other piece stays as it is."""
        if wanted < 2 or not (cut := self.cut) or not (group := cut.get("slices")):
            return [self]
        rows, block = group["rows"], group["block_rows"]
        if (step := block * min(-(-rows // (block * wanted)), group["most_blocks"])) >= rows:
            return [self]
        shared = {"groups": cut["groups"], "slice_rows": step, "version": self.file.version}
        slices = []
        for skip in range(0, rows, step):
            span = [cut["span"][0] + self.bytes * row // rows for row in (skip, min(skip + step, rows))]
            own = {"skip": skip, "first_row": cut["first_row"] + skip, "span": span}
            slices.append(replace(self, cut=shared | own))
        return slices

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Piece":
        table = TableFile(**stored["table"]) if stored.get("table") else None
        return cls(File(**stored["file"]), stored["partition"], stored["format"], stored["cut"], table)


@contextmanager
def open_piece(
    piece: Piece,
    header: Header,
    options: DataOptions,
    storage: Storage | None = None,
    scratch: Path | None = None,
) -> Iterator[Part]:
    """`header` is that of the plan. The rows count only if the block ends without an error."""
    expected = header.names if header.named else None
    with open_file(piece, expected, header, options, storage or Storage(), scratch) as (_, part):
        yield part


@contextmanager
def open_file(
    piece: Piece,
    expected: Names,
    first: Header | None,
    options: DataOptions,
    storage: Storage,
    scratch: Path | None,
) -> Iterator[tuple[str, Part]]:
    """The name of the format, and the part."""
    source = piece.file.source
    with storage.open(piece.file) as handle, ExitStack() as stack:
        opened = Opened(
            handle, source, options, expected, first, piece.cut, piece.partition, storage, scratch, stack
        )
        name = piece.format or recognise(opened)
        if options.labels_file and name not in ("npy", "npz"):
            raise InputError(f"--labels-file goes with one .npy or .npz file, which {source} is not")
        if piece.table:
            from nestdata.formats.delta_files import DeltaPart

            yield name, DeltaPart(opened, piece.table, piece.partition)
        else:
            part = open_as(name, opened)
            yield name, part if part.is_empty or not piece.partition else _Partition(part, piece.partition)


class _Partition(Part):
    """A part, followed by the columns that its folders stand for."""

    def __init__(self, part: Part, partition: Mapping[str, str]) -> None:
        stored = {name.removesuffix("[0]") for name in part.names}  # a vector is a column for each entry
        added = {tidy(name): tidy(value) for name, value in partition.items() if tidy(name) not in stored}
        super().__init__(part.source, part.kind, [*part.names, *added], part.named)
        self.adopt(part.to_json())
        self.decimal, self.notes, self.null_words = part.decimal, part.notes, part.null_words
        self._part, self.durations = part, part.durations
        self._values = dict(enumerate(added.values(), len(part.names)))

    def cuts(self) -> list[Cut]:
        return self._part.cuts()

    def sample(self) -> Block | None:
        block = self._part.sample()
        return block and _PartitionBlock(block, self._values)

    def blocks(self) -> Iterator[Block]:
        return (_PartitionBlock(block, self._values) for block in self._part.blocks())


class _PartitionBlock(Block):
    def __init__(self, block: Block, values: Mapping[int, str]) -> None:
        self.rows, self.sparse = block.rows, block.sparse
        self._block = block
        self._values = values

    def dictionary(self, position: int) -> Dictionary | None:
        return None if position in self._values else self._block.dictionary(position)

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        added = [index for index, position in enumerate(positions) if position in self._values]
        stored = [index for index, position in enumerate(positions) if position not in self._values]
        values, unread = self._block.numbers([positions[index] for index in stored])
        if not added:
            return values, unread
        out = self.blank(len(positions))
        out[:, stored] = values
        return out, [stored[index] for index in unread] + added

    def cells(self, position: int) -> Cells:
        if position in self._values:
            return Cells([self._values[position]], np.zeros(self.rows, np.int32))
        return self._block.cells(position)

    def place(self, row: int) -> str:
        return self._block.place(row)
