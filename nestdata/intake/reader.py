"""Opens and parses pieces, and caches their rows from one pass to the next."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from nestcore.batch import Batch
from nestcore.chunks import segments_of
from nestcore.errors import InputError
from nestcore.rows.spool import Spool, Stored, size_of
from nestdata.formats.blocks import Header, Part
from nestdata.formats.pieces import Piece
from nestdata.intake.parsing import Findings, Parser, Schema
from nestdata.options import DataOptions

Opener = Callable[[Piece, Header, DataOptions], AbstractContextManager[Part]]
Blocks = Iterable[list[Batch]]
"""Each block of a piece, as its segments."""

_LARGEST_IN_MEMORY = 2**29


class MisfitError(InputError):
    """A piece holds other rows than when it was profiled."""


@dataclass(frozen=True)
class PlacedPiece:
    """A piece, and where its rows lie among those of all pieces, as far as that is known yet."""

    index: int
    piece: Piece
    before: list[int] = field(default_factory=list)
    """The rows of each class in earlier pieces."""
    trained_before: list[int] = field(default_factory=list)
    """Those of them that are not held out."""
    rows: int = 0
    """Its own training rows."""


@dataclass(frozen=True)
class ParsedPiece:
    findings: Findings
    stored: list[Stored]
    """Where its blocks lie in the spool."""
    held: list[list[Batch]] | None
    """Without a spool, its blocks, unless they are too large."""


class PieceReader:
    def __init__(
        self, opener: Opener, spool: Spool | None = None, advanced: Callable[[int], None] = lambda rows: None
    ) -> None:
        """Workers often have no disk to write to, so without a `spool` the pieces that were used last stay in
        memory. `advanced` hears of the rows of every block that is parsed, and may raise to stop."""
        self.open, self.spool, self.advanced = opener, spool, advanced
        self.most_in_memory = 1
        self.checked: dict[int, list[Stored]] = {}
        """The encoded rows of a validation file's pieces."""
        self._cache: dict[tuple[str, int], ParsedPiece] = {}
        self._lock = threading.Lock()

    def parse(
        self, schema: Schema, placed: PlacedPiece, inspect: Callable[[Batch], None] = lambda block: None
    ) -> ParsedPiece | None:
        """None for an empty file."""
        with self._lock:
            while not self.spool and len(self._cache) >= self.most_in_memory:
                del self._cache[next(iter(self._cache))]
        stored, held, size = [], list[list[Batch]](), 0
        with self.open(placed.piece, schema.header, schema.options) as part:
            if part.is_empty:
                return None
            parser = Parser(schema, part)
            for block in self._blocks(parser):
                inspect(block)
                segments, size = _segments(schema, parser, block), size + size_of(block)
                if self.spool:
                    stored.append(self.spool.parsed.store(segments))
                else:
                    held = [*held, segments] if size <= _LARGEST_IN_MEMORY else []
        parsed = ParsedPiece(parser.findings(), stored, held or None)
        with self._lock:
            self._cache[schema.name, placed.index] = parsed
        return parsed

    def parsed(self, schema: Schema, placed: PlacedPiece) -> tuple[Blocks, ParsedPiece]:
        """From the cache, if they are there."""
        with self._lock:
            if piece := self._cache.pop((schema.name, placed.index), None):
                self._cache[schema.name, placed.index] = piece
        if not (piece := piece or self.parse(schema, placed)):
            raise MisfitError("no rows")
        return map(Stored.read, piece.stored) if self.spool else piece.held or self._stream(
            schema, placed
        ), piece

    def _stream(self, schema: Schema, placed: PlacedPiece) -> Blocks:
        with self.open(placed.piece, schema.header, schema.options) as part:
            parser = Parser(schema, part)
            yield from (_segments(schema, parser, block) for block in self._blocks(parser))

    def _blocks(self, parser: Parser) -> Iterator[Batch]:
        for block in parser.blocks():
            self.advanced(block.rows)
            yield block


def _segments(schema: Schema, parser: Parser, block: Batch) -> list[Batch]:
    """Rows that may be final as they are get their final cut now, for as many classes as have been seen."""
    if schema.kinds.text or schema.options.validation_fraction:
        return [block]
    return list(segments_of(block, len(parser.labels)))
