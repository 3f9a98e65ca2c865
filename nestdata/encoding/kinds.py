"""The one place where a column's type is decided.

The user's options come first, then the file's own types, then the cells of all rows together. Rows are read
under a guess from the first block; if the evidence then says otherwise, they are read again.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from nestcore.errors import InputError
from nestcore.notes import Note, advice, option, warning
from nestcore.wording import counted, joined, listed, quoted
from nestdata.encoding.column import Column
from nestdata.encoding.features import TableEncoding
from nestdata.encoding.levels import (
    FEW_LEVELS,
    Vocabulary,
    nearly_all_differ,
)
from nestdata.encoding.reader import ColumnEvidence, ColumnReader, Kinds, check_levels
from nestdata.encoding.roles import Roles, align, as_argument
from nestdata.encoding.text_columns import TextColumn
from nestdata.encoding.values import read_numbers, stray_word
from nestdata.formats.blocks import Header, Part
from nestdata.options import DataOptions
from nestdata.spelling import (
    NO_WORDS,
    NOT_AVAILABLE,
    is_padded,
    read_amount,
    resembles_number,
    spelling_of,
    starting_like_numbers,
    tidy,
)
from nestdata.times import SECONDS, read_duration

Reopen = Callable[[int], AbstractContextManager[Part]]

_DATE_OR_MEASURE = re.compile(
    r"\d{1,4}[-/.:]\d\d?[-/.:]\d.*|\d\d?:\d\d|-?\d[\d.,]*+ \D{1,8}|\d\d?[- ]\w{3}[- ]\d+"
)
_UNITS = {"%": "per cent, so 5% is 0.05", SECONDS: "durations, in seconds"}
_NOT_UNITS = ("words", "malformed", "booleans", "padded", "clocks")


@dataclass(frozen=True)
class Verdict:
    kinds: Kinds
    """If these are not the kinds that were read, nothing below counts, and the rows must be read again."""
    header: Header
    options: DataOptions
    texts: dict[int, TextColumn] = field(default_factory=dict)
    """By position in the header."""
    notes: list[Note] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    null_words: list[str] = field(default_factory=list)

    def text_column(self, at: int, seen: Iterable[str] | None = None) -> Column:
        """`seen` are the spellings in the training rows, if some rows are held out."""
        if at in self.kinds.hashed:
            return Column(self.header.names[at], bits=self.options.hash_bits)
        return self.texts[at].column(seen)

    def table_encoding(self, columns: Sequence[Column]) -> TableEncoding:
        levels = {level for column in columns for level in column.levels or ()}
        words = [word for word in self.null_words if word not in self.options.missing]
        return TableEncoding(
            [replace(column, unit=self.units.get(column.name)) for column in columns],
            self.header.names,
            self.header.named,
            [*self.options.missing, *(word for word in words if word not in levels)],
            [word for word in words if word in levels],
        )


def _kinds(roles: Roles, text: set[int], padded: Sequence[int] = ()) -> Kinds:
    text = text - roles.numeric - {*padded}
    features = roles.features
    numeric, texts = [at for at in features if at not in text], [at for at in features if at in text]
    return Kinds(numeric, texts, [*padded], [at for at in texts if at in roles.hashed])


def guess_kinds(header: Header, roles: Roles, options: DataOptions, first: Part) -> Kinds:
    """From the first block of the first piece. It saves a second reading, and never changes the verdict."""
    kinds = _kinds(roles, {*roles.categorical, *header.categorical, *header.text})
    if not kinds.numeric or first.is_empty:
        return kinds
    reader = ColumnReader(header, replace(kinds, text=[]), options, first)
    if block := first.sample():
        reader.read(block)
    return _kinds(roles, {*kinds.text, *_Numbers(kinds, [reader.evidence()]).seem_text()})


def _otherwise(header: Header, at: int) -> str:
    """The remedies for a column that is not all numbers."""
    name = as_argument(header, [at])
    return advice(f"give --categorical {name} or --drop {name}", "make it a category or leave it out")


class _Numbers:
    """The evidence on the columns that were read as numbers."""

    def __init__(self, kinds: Kinds, pieces: Sequence[ColumnEvidence]) -> None:
        rows = sum(piece.rows for piece in pieces)
        gaps = sum(
            (np.array(piece.gaps, np.int64) for piece in pieces), np.zeros(len(kinds.numeric), np.int64)
        )
        self.numbers = dict(zip(kinds.numeric, (rows - gaps).tolist(), strict=True))
        self.oddities: dict[int, Counter[str]] = {}
        for piece in pieces:
            for at, found in piece.oddities.items():
                self.oddities.setdefault(int(at), Counter()).update(found)

    def seem_text(self) -> set[int]:
        return {at for at, found in self.oddities.items() if found["padded"] or self._are_mostly_words(at)}

    def _are_mostly_words(self, at: int) -> bool:
        """Durations are numbers only among their like, and 04:07:34 may be a time of day."""
        found, numbers = self.oddities[at], self.numbers[at]
        are_durations = found[SECONDS] == numbers and not found["clocks"] and not found["words"]
        timed = 0 if are_durations else found[SECONDS]
        return bool(found["words"] + timed > numbers - timed + found["malformed"] - found["booleans"])

    def with_strays(self) -> set[int]:
        return {at for at, found in self.oddities.items() if found["words"] or found["malformed"]}

    def units(self, header: Header) -> dict[int, str]:
        units = {}
        for at, found in sorted(self.oddities.items()):
            if not (signs := sorted(sign for sign in found if sign not in _NOT_UNITS)):
                continue
            if len(signs) > 1 or 0 < found["%"] + found[SECONDS] < self.numbers[at]:
                raise InputError(
                    f"{header.source}: column {quoted(header.names[at])} mixes numbers in {signs[0]} with "
                    f"{f'numbers in {signs[1]}' if signs[1:] else 'plain ones'}; write them all alike, or "
                    + _otherwise(header, at)
                )
            units[at] = signs[0]
        return units


class _Texts:
    """The evidence on one column that was read as text."""

    def __init__(self, counts: Counter[str]) -> None:
        self.levels = list(counts)
        candidates = starting_like_numbers(counts)
        self.numbers = {
            text: counts[text] for text in candidates if resembles_number(text) or read_amount(text, ".")
        }
        self.words = {
            text: count
            for text, count in counts.items()
            if text not in self.numbers and text.lower() not in NO_WORDS
        }
        self.has_fractions = any(re.search(r"[.,]\d", text) for text in self.numbers)
        self.padded = next(filter(is_padded, self.numbers), None)

    @property
    def are_codes(self) -> bool:
        return bool(self.padded) and not self.has_fractions

    @property
    def could_be_numbers(self) -> bool:
        return all(read_duration(word) is not None for word in self.words)

    @property
    def are_mostly_numbers(self) -> bool:
        """Judged by the cells and by the distinct values."""
        by_cells = sum(self.numbers.values()) >= sum(self.words.values())
        return bool(self.numbers) and (by_cells or len(self.numbers) > 2 * len(self.words))

    def doubt(self, rows: int, is_category: bool) -> str | None:
        """Why this is probably not a category. The file's own word that it is one counts a little."""
        all_differ = nearly_all_differ(len(self.levels), rows)
        if len(self.levels) <= FEW_LEVELS or ((is_category or self.are_codes) and not all_differ):
            return None
        if not self.words and (self.has_fractions or all_differ):
            return "an ID or numbers stored as text"
        if self.words and 2 * len(self.numbers) > len(self.levels):
            return "numbers mixed with words"
        sample = sorted(self.levels)[:: 1 + len(self.levels) // 1000]
        measures = (_DATE_OR_MEASURE.fullmatch(level) or read_duration(level) for level in sample)
        if 2 * sum(map(bool, measures)) > len(sample):
            return "dates, times or numbers with units"
        return "an ID or free text" if all_differ else None


def _merged_levels(header: Header, kinds: Kinds, pieces: Sequence[ColumnEvidence]) -> dict[int, Counter[str]]:
    vocabularies = {at: Vocabulary() for at in kinds.text}
    counts: dict[int, Counter[str]] = {at: Counter() for at in kinds.text}
    for piece in pieces:
        for at, levels, rows in zip(kinds.text, piece.levels, piece.counts, strict=True):
            vocabularies[at].add(levels)
            counts[at].update(dict(zip(levels, rows, strict=True)))
        check_levels(header, vocabularies)
    return counts


def decide_kinds(
    header: Header,
    roles: Roles,
    options: DataOptions,
    kinds: Kinds,
    pieces: Sequence[ColumnEvidence],
    reopen: Reopen,
) -> Verdict:
    """`pieces` were read as `kinds`. `reopen` opens one again by its position there, to name a bad line."""
    marked = {*header.text, *header.categorical, *(at for piece in pieces for at in piece.marked)}
    numbers, counts = _Numbers(kinds, pieces), _merged_levels(header, kinds, pieces)
    texts = {at: _Texts(counts[at]) for at in kinds.text if at not in roles.categorical}
    guessed = {at: found for at, found in texts.items() if at not in marked}
    padded = [at for at, found in guessed.items() if found.padded and not found.words and not found.are_codes]
    decided = _kinds(roles, {*kinds.text, *marked, *numbers.seem_text()}, sorted([*kinds.padded, *padded]))
    if decided != kinds:
        return Verdict(decided, header, options)

    strays = {at for at, found in guessed.items() if found.are_mostly_numbers and not found.are_codes}
    if strays := strays | numbers.with_strays():
        for index, piece in enumerate(pieces):
            if _may_have_strays(piece, kinds, strays, texts):
                with reopen(index) as part:
                    _refuse_first_stray(header, part, sorted(strays), kinds, options)
    _refuse_doubtful(header, texts, sum(piece.rows for piece in pieces))
    units = numbers.units(header)
    has_gaps = any("" in levels for levels in counts.values())
    null_words = sorted({word for piece in pieces for word in piece.null_words}) if has_gaps else []
    _check_references(header, roles, kinds)
    references = {
        at: spelling_of(tidy(level), ".", options.missing) for at, level in roles.references.items()
    }
    columns = {
        at: TextColumn.of(header.names[at], index, pieces, list(counts[at]), references.get(at))
        for index, at in enumerate(kinds.text)
    }
    notes = _index_note(header, roles) + _notes(header, texts, units, null_words)
    notes += [note for column in columns.values() for note in column.notes()]
    named_units = {header.names[at]: unit for at, unit in units.items()}
    return Verdict(kinds, header, options, columns, notes, named_units, null_words)


def _check_references(header: Header, roles: Roles, kinds: Kinds) -> None:
    if numeric := [at for at in roles.references if at in kinds.numeric]:
        remedy = advice(f"add --categorical {as_argument(header, numeric[:1])}", "make it a category")
        raise InputError(
            f"{option('reference')}: {quoted(header.names[numeric[0]])} holds numbers, not levels; {remedy}"
        )


def _may_have_strays(piece: ColumnEvidence, kinds: Kinds, strays: set[int], texts: dict[int, _Texts]) -> bool:
    oddities = (piece.oddities.get(str(at), {}) for at in strays)
    return any(found.get("words") or found.get("malformed") for found in oddities) or any(
        at in strays and not texts[at].words.keys().isdisjoint(levels)
        for at, levels in zip(kinds.text, piece.levels, strict=True)
    )


def _refuse_first_stray(
    header: Header, part: Part, strays: list[int], kinds: Kinds, options: DataOptions
) -> None:
    positions = align(header, part)
    for block in part.blocks():
        spelled = read_numbers(part, block, [positions[at] for at in strays], options.missing)[1]
        for index, found in spelled.items():
            found.words.extend(found.durations if strays[index] in kinds.text else ())
        firsts = [
            (found.cells.first_row(found.words)[0], index) for index, found in spelled.items() if found.words
        ]
        if firsts:
            index = min(firsts)[1]
            otherwise = f" (or, for the whole column, {_otherwise(header, strays[index])})"
            raise stray_word(part, block, spelled[index], otherwise)


def _refuse_doubtful(header: Header, texts: dict[int, _Texts], rows: int) -> None:
    """All such columns go into one message, so that one more run is enough."""
    doubts = {
        at: f"column {quoted(header.names[at])} looks like {doubt} ({len(found.levels):,} different values "
        f"in {counted(rows, 'row')}, such as {quoted(max(found.levels[:2]))})"
        for at, found in texts.items()
        if (doubt := found.doubt(rows, is_category=at in header.categorical))
    }
    if doubts:
        names, digits = as_argument(header, list(doubts)), [at for at in doubts if texts[at].could_be_numbers]
        remedy = advice(
            f"give --drop {names}, or --categorical {names} to get a feature for each value"
            + (f", or --numeric {as_argument(header, digits)} to read numbers" if digits else ""),
            "leave it out, convert it to numbers, or make it a category to get a feature for each value",
        )
        raise InputError(f"{header.source}: {joined(list(doubts.values())[:5], len(doubts))}; {remedy}")


def _index_note(header: Header, roles: Roles) -> list[Note]:
    if not (index := [at for at in header.row_names if at in roles.left_out]):
        return []
    names, argument = listed([header.names[at] for at in index]), as_argument(header, index)
    return [
        Note(f"{names}: a data frame's index, and no feature without --categorical or --numeric {argument}")
    ]


def _notes(
    header: Header, texts: dict[int, _Texts], units: dict[int, str], null_words: list[str]
) -> list[Note]:
    def named(positions: Sequence[int]) -> str:
        return listed([header.names[at] for at in positions])

    texts_of_notes = []
    digits = [at for at, found in texts.items() if found.numbers and not found.words]
    reasons = {
        "codes with leading zeros": [at for at in digits if texts[at].are_codes],
        "stored as text or as categories": [at for at in digits if not texts[at].are_codes],
    }
    for reason, positions in reasons.items():
        if positions:
            texts_of_notes.append(
                f"{named(positions)}: {reason}, so each value is a level; "
                f"--numeric {as_argument(header, positions)} reads numbers instead"
            )
    for unit in sorted(set(units.values())):
        positions = [at for at in units if units[at] == unit]
        texts_of_notes.append(
            f"{named(positions)}: {_UNITS.get(unit, f'amounts in {unit}')}; "
            f"--categorical {as_argument(header, positions)} makes levels of them instead"
        )
    texts_of_notes += [
        f"in text columns, {word} without quotes is a missing value; --not-missing '{word}' makes it a level"
        for word in null_words
    ]
    notes = list(map(Note, texts_of_notes))
    for at, found in texts.items():
        if "" in found.levels and (words := sorted(NOT_AVAILABLE.intersection(found.levels))):
            notes.append(
                warning(
                    f"check {named([at])}: {quoted(words[0])} and an empty cell are separate levels; "
                    + advice(
                        f"--missing {quoted(words[0])} makes them one", "write them alike to make them one"
                    )
                )
            )
    return notes
