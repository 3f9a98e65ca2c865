"""From what the user typed to parts, read in order or planned as pieces for many readers."""

import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata import limits
from nestdata.formats import samples
from nestdata.formats.blocks import Header, Names, Part
from nestdata.formats.listing import Listing, is_delta_table, is_pattern, list_file, list_folder, list_pattern
from nestdata.formats.pieces import Piece, open_file, open_piece
from nestdata.formats.storage import File, Folder, Storage, address_of, is_url
from nestdata.options import DataOptions

_FOOTERS_AT_ONCE = 8
_MANY_FILES = 64


@dataclass(frozen=True)
class Manifest:
    """The pieces that a source is cut into."""

    header: Header
    """Of the first file that is not empty."""
    pieces: list[Piece]
    """In the order of the rows. They depend on the data alone."""
    files: int
    shareable: bool
    """Whether another process, given the same paths, can open the pieces."""
    notes: Sequence[Note] = ()


@dataclass
class Source:
    """Data that can be read more than once."""

    name: str
    options: DataOptions
    storage: Storage
    scratch: Path | None
    files: Sequence[Piece] = ()
    whole: Callable[[], Part] | None = None
    """In place of files, for data that a library hands over."""
    shareable: bool = False
    kind: str | None = None
    """Of a table, which is more than its files."""
    notes: Sequence[Note] = ()
    """On files that were left out, or that may be stale or missing."""

    def parts(self, expected: Names) -> Iterator[Part]:
        """Each is open until the next is asked for. Empty files are passed over."""
        if self.whole:
            yield self.whole()
        first = None
        for piece in self.files:
            with open_file(piece, expected, first, self.options, self.storage, self.scratch) as (_, part):
                if not part.is_empty:
                    yield part
                    if first is None:
                        first, expected = part, part.names if part.named else None

    def plan(self, expected: Names, cut: bool = True) -> Manifest:
        """Reads the start or the footer of the first file and of those that are worth cutting."""
        if self.whole:
            header = Header.from_json(self.whole().to_json())
            return Manifest(header, [Piece(File("", self.name, 0, 0))], 1, shareable=False)
        files = [piece for piece in self.files if piece.file.size]
        for at, piece in enumerate(files):  # noqa: B007
            with open_file(piece, expected, None, self.options, self.storage, self.scratch) as (_, part):
                header = Header.from_json(part.to_json())
            if not header.is_empty:
                break
        else:
            raise InputError(f"{self.name} is empty; give a file with data")
        header.kind = self.kind or header.kind
        files = files[at:]
        # Many files are pieces enough, and looking into each of them would take long.
        least = limits.PIECE_BYTES * (1 if len(files) < _MANY_FILES else 8)
        large = [piece for piece in files if cut and piece.file.size > least]
        with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
            cuts = dict(zip(map(id, large), pool.map(partial(self._cut, header), large), strict=True))
        pieces = [piece for file in files for piece in cuts.get(id(file), [file])]
        pieces = [each for piece in pieces for each in piece.slices(limits.FEW_PIECES // len(pieces))]
        return Manifest(header, pieces, len(files), self.shareable, self.notes)

    def _cut(self, header: Header, piece: Piece) -> list[Piece]:
        expected = header.names if header.named else None
        # A bad file stays whole, so that its error comes in its turn, after those of earlier rows.
        with (
            suppress(InputError),
            open_file(piece, expected, header, self.options, self.storage, self.scratch) as (name, part),
        ):
            if len(cuts := part.cuts()) > 1 or any("slices" in cut for cut in cuts):
                return [replace(piece, format=name, cut=cut) for cut in cuts]
        return [piece]

    def open(self, piece: Piece, header: Header) -> AbstractContextManager[Part]:
        if self.whole:
            return nullcontext(self.whole())
        return open_piece(piece, header, self.options, self.storage, self.scratch)


def _is_stream(name: str) -> bool:
    try:
        return name == "-" or (not is_url(name) and stat.S_ISFIFO(Path(name).stat().st_mode))
    except (OSError, ValueError):
        return False


@contextmanager
def open_source(
    name: str, options: DataOptions, scratch: Path | None, storage: Storage | None = None
) -> Iterator[Source]:
    storage = storage or Storage()
    source = Source(name, options, storage, scratch)
    with ExitStack() as stack:
        if name.startswith(samples.PREFIX):
            source.whole = partial(samples.open_sample, name)
        else:
            is_stream = _is_stream(name)
            address = _copy_of_stream(name, scratch, stack) if is_stream else address_of(name)
            source.name = "standard input" if name == "-" else name
            source.shareable = not is_stream and not options.labels_file
            listing = _list_files(storage, source.name, address)
            source.files, source.notes, source.kind = listing.pieces, listing.notes, listing.kind
        if options.labels_file and len(source.files) != 1:
            raise InputError(f"--labels-file goes with one .npy or .npz file, which {source.name} is not")
        yield source


def _copy_of_stream(name: str, scratch: Path | None, stack: ExitStack) -> str:
    try:
        stream = sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb"))  # noqa: SIM115
        copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=scratch))  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        copy.flush()
    except OSError as error:
        raise InputError(f"cannot read {error.filename or name}: {error.strerror}") from None
    return address_of(copy.name)


def _list_files(storage: Storage, name: str, address: str) -> Listing:
    if is_pattern(name) and storage.find(address, name) is None:
        return list_pattern(storage, name if not name.startswith("file://") else address)
    if not isinstance(found := storage.require(address, name), Folder):
        return list_file(storage, found)
    if is_delta_table(storage, found):
        from nestdata.formats.delta import list_table

        return list_table(storage, found)
    return list_folder(storage, found)
