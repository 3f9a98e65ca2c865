"""The one pass over the training files: parses every cell, checks it, and keeps the result on disk."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix
from nestcore.errors import InputError
from nestcore.wording import counted, joined, listed, quoted
from nestdata import limits
from nestdata.encoding.columns import USUAL_LABELS, align, assign_roles
from nestdata.encoding.labels import NOT_LABELS, read_labels
from nestdata.encoding.levels import Vocabulary, doubt_about, mostly_numbers
from nestdata.encoding.spelling import BOOLEANS, level_of
from nestdata.encoding.values import Words, check_range, check_sparse, read_numbers, read_weights, stray_word
from nestdata.formats.blocks import Block, Part
from nestdata.formats.sources import Source
from nestdata.intake.row_file import RowFile
from nestdata.options import DataOptions


class _FoundText(Exception):
    """These columns were taken for numbers and are text."""

    def __init__(self, positions: set[int]) -> None:
        self.positions = positions


class Scan:
    """Labels and levels in `file` are codes of their vocabularies. Positions refer to the first part."""

    def __init__(self, first: Part, options: DataOptions, text: set[int], file: RowFile) -> None:
        self.first = first
        self.roles = assign_roles(first, options)
        self.file = file
        self.rows = 0
        self.parts = 0
        self.notes: dict[str, str] = {}
        """What a reader had to say, and the first file that it was about."""
        self.labels = Vocabulary()
        self.label_counts = np.zeros(limits.MAX_CLASSES, np.int64)
        text = text | self.roles.categorical | set(first.categorical)
        self.levels = {at: Vocabulary() for at in self.roles.features if at in text}
        self.numeric = [at for at in self.roles.features if at not in self.levels]
        self.sparse_width = 0
        self.has_index_zero = False
        self.literal_labels = self.roles.label in self.roles.categorical
        self._numbers_seen = np.zeros(len(self.numeric), np.int64)
        self._options = options

    def add(self, part: Part) -> None:
        positions = align(self.first, part)
        for block in part.blocks():
            labels = self._labels(part, block, positions[self.roles.label])
            weight = self.roles.weight
            weights = None if weight is None else read_weights(part, block, positions[weight])
            if part.indexed:
                self.file.append(Batch(self._sparse(block), labels, weights))
            else:
                numbers = self._numbers(part, block, [positions[at] for at in self.numeric])
                self.file.append(Batch(numbers, labels, weights), self._levels(part, block, positions))
            self.rows += block.rows
        self.parts += 1
        for note in part.notes:
            self.notes.setdefault(note, part.source)

    def _labels(self, part: Part, block: Block, position: int) -> NDArray[np.int32]:
        unusable = set() if self.literal_labels else NOT_LABELS | set(self._options.missing)
        cells = read_labels(part, block, position, unusable)
        labels = self.labels.add(cells.texts).take(cells.codes)
        if len(self.labels) > limits.MAX_CLASSES:
            row = int((labels >= limits.MAX_CLASSES).argmax())
            raise InputError(
                f"{block.place(row)}: {quoted(part.names[position])} passes the limit of "
                f"{limits.MAX_CLASSES:,} classes; --label must name classes, not a quantity or an ID"
            )
        self.label_counts += np.bincount(labels, minlength=limits.MAX_CLASSES)
        return labels

    def _sparse(self, block: Block) -> Matrix:
        base = self._options.index_base if self.first.index_base is None else self.first.index_base
        check_sparse(block, base, "--index-base 1 allows no index 0; give --index-base 0")
        self.sparse_width = max(self.sparse_width, block.sparse.shape[1])
        self.has_index_zero |= not block.sparse.indices.all()
        return block.sparse

    def _numbers(self, part: Part, block: Block, positions: Sequence[int]) -> Floats:
        numbers, words = read_numbers(part, block, positions, self._options.missing)
        for index, found in words.items():
            if self._are_strays(index, found):
                name = shlex.quote(_as_argument(self.first, self.numeric[index]))
                otherwise = f" (or, for the whole column, --categorical {name} or --drop {name})"
                raise stray_word(part, block, found, otherwise)
        if words:
            raise _FoundText({self.numeric[index] for index in words})
        check_range(part, block, positions, numbers)
        self._numbers_seen += block.rows - np.isnan(numbers).sum(axis=0)
        return numbers

    def _are_strays(self, index: int, words: Words) -> bool:
        booleans = any(text.lower() in BOOLEANS for text in words.cells.texts)
        earlier = 0 if booleans else int(self._numbers_seen[index])
        return mostly_numbers(words.cells, earlier, self._options.missing)

    def _levels(self, part: Part, block: Block, positions: Sequence[int]) -> NDArray[np.int32]:
        levels = np.empty((block.rows, len(self.levels)), np.int32)
        for index, (at, vocabulary) in enumerate(self.levels.items()):
            cells = block.cells(positions[at])
            texts = (level_of(text, part.decimal, self._options.missing) for text in cells.texts)
            levels[:, index] = vocabulary.add(texts)[cells.codes]
        vocabularies = self.levels.values()
        if (
            sum(map(len, vocabularies)) > limits.MAX_LEVELS
            or sum(vocabulary.characters for vocabulary in vocabularies) > limits.MAX_LEVEL_CHARACTERS
        ):
            largest = max(self.levels, key=lambda at: self.levels[at].characters)
            raise InputError(
                f"{part.source}: the text columns pass the limit of {limits.MAX_LEVELS:,} levels or "
                f"{limits.MAX_LEVEL_CHARACTERS:,} characters in their names; the largest is "
                f"{quoted(self.first.names[largest])}, so --drop it if it is an ID or free text"
            )
        return levels

    def refuse_doubtful_text(self) -> None:
        """All such columns go into one message, so that one more run is enough."""
        doubts = {}
        for at, vocabulary in self.levels.items():
            levels = list(vocabulary.codes)
            doubt = doubt_about(levels, self.rows, is_category=at in self.first.categorical)
            if doubt and at not in self.roles.categorical:
                doubts[at] = (
                    f"column {quoted(self.first.names[at])} looks like {doubt} ({len(levels):,} different "
                    f"values in {counted(self.rows, 'row')}, such as {listed([max(levels[:2])])})"
                )
        if doubts:
            names = shlex.quote(",".join(_as_argument(self.first, at) for at in list(doubts)[:20]))
            raise InputError(
                f"{self.first.source}: {joined(list(doubts.values())[:5], len(doubts))}; "
                f"give --drop {names}, or --categorical {names} to get a feature for each value"
            )


def _as_argument(part: Part, position: int) -> str:
    name = part.names[position]
    return name if part.named and len(name) <= 60 and not set(name) & set(',"\n') else str(position + 1)


def scan(source: Source, scratch: Path) -> Scan:
    """Every column counts as numbers until it shows words, and then the scan starts again.

    That happens in the first block, unless a column begins with a long run of empty cells.
    """
    text: set[int] = set()
    while True:
        file = RowFile(scratch)
        try:
            return _scan_once(source, text, file)
        except _FoundText as found:
            text |= found.positions
            file.delete()


def _scan_once(source: Source, text: set[int], file: RowFile) -> Scan:
    options = source.options
    given = [options.label, options.weight, *options.drop, *options.categorical]
    # "y" is as likely to be a value as a name, so it is no sign of a header.
    expected = [name for name in given if name] + [name for name in USUAL_LABELS if len(name) > 1]
    result = None
    for part in source.parts(expected):
        result = result or Scan(part, options, text, file)
        result.add(part)
    if result is None or not result.rows:
        raise InputError(f"{source.name} {'has no rows' if result else 'is empty'}; give a file with data")
    result.refuse_doubtful_text()
    return result
