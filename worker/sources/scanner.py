"""Unpacks what the main node asks of the user's files, and does it."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from nestcore.errors import ProtocolError
from nestcore.wire.data_codec import pack, restore, unpack
from nestcore.wire.data_pb2 import RunErrandsResponse
from nestdata.formats.pieces import open_piece
from nestdata.formats.storage import Storage
from nestdata.intake.encode import EncodedFiles
from nestdata.intake.executor import unchanged
from nestdata.intake.reader import PieceReader, PlacedPiece
from nestdata.intake.training import PASSES

from . import second_release
from .roots import DataRoots

Value = TypeVar("Value")


class Scanner:
    def __init__(self, roots: DataRoots) -> None:
        self.reader = PieceReader(partial(open_piece, storage=Storage(roots.admit)))
        self._unpacked: tuple[object, Any] = None, None

    def run(self, order: RunErrandsResponse, piece: bytes) -> bytes:
        """`order` is the one that began the pass."""
        scan_pass, self.reader.most_in_memory = self._once(order, _pass_of)
        with unchanged(placed := unpack(piece, PlacedPiece)):
            result = scan_pass.run(placed, self.reader)
            if not order.kind:
                result = second_release.answer(scan_pass, result, placed, self.reader)
        return pack(result)

    def files(self, directions: Any) -> EncodedFiles:
        files, self.reader.most_in_memory = self._once(directions, _files_of)
        return files

    def _once(self, packed: Any, unpacking: Callable[[Any], tuple[Value, int]]) -> tuple[Value, int]:
        """A million levels take a while to unpack."""
        if (known := self._unpacked)[0] is not packed:
            value, share = unpacking(packed)
            known = self._unpacked = packed, (value, max(1, share))
        unpacked: tuple[Value, int] = known[1]
        return unpacked


def _pass_of(order: RunErrandsResponse) -> tuple[Any, int]:
    if not order.kind:
        return second_release.pass_of(unpack(order.brief))
    if order.kind not in PASSES:
        raise ProtocolError("a pass of unknown kind")
    return unpack(order.brief, PASSES[order.kind]), order.share


def _files_of(directions: Any) -> tuple[EncodedFiles, int]:
    if isinstance(directions, dict):
        return second_release.files_of(directions)
    return restore(directions[0], EncodedFiles), restore(directions[1], int)
