"""The first pass over the training files: has every piece profiled, and judges them together."""

import secrets
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from nestcore.errors import InputError
from nestcore.wording import counted, listed, quoted
from nestdata import limits
from nestdata.encoding.columns import assign_roles, expected_names
from nestdata.encoding.features import IndexedEncoding
from nestdata.encoding.kinds import decide_kinds, guess_kinds
from nestdata.encoding.labels import Classes
from nestdata.encoding.levels import nearly_all_differ
from nestdata.encoding.reader import Evidence
from nestdata.encoding.spelling import is_plain_number
from nestdata.formats.blocks import CutError, Names, Part
from nestdata.formats.sources import Plan, Source
from nestdata.intake.parsing import Reading, too_many_classes
from nestdata.intake.readers import Readers, in_order, make_brief, make_errands
from nestdata.intake.recipe import Parcel, classes_of_codes
from nestdata.intake.tally import Tally

Value = TypeVar("Value")
ChooseReaders = Callable[[Source, Plan], Readers]


def with_plan(source: Source, expected: Names, use: Callable[[Plan], Value]) -> Value:
    """Only reading shows whether a text file was cut inside quotes."""
    try:
        return use(source.plan(expected))
    except CutError:
        return use(source.plan(expected, cut=False))


def scan(source: Source, choose: ChooseReaders, folds: int) -> "Scan":
    expected = expected_names(source.options)
    return with_plan(source, expected, lambda plan: Scan(source, plan, choose(source, plan), folds))


class Scan:
    """Pieces without rows are left out of `errands` and of the other lists."""

    def __init__(self, source: Source, plan: Plan, readers: Readers, folds: int) -> None:
        self.name, self.plan, self.readers = source.name, plan, readers
        self._source = source
        self.notes: dict[str, str] = {}
        """What a reader had to say, and the first file that it was about."""
        header, options = plan.header, source.options
        roles = assign_roles(header, options)
        with source.open(plan.pieces[0], header) as part:
            kinds = guess_kinds(header, roles, options, part)
        self._profile(Reading(header, options, kinds, folds))
        # The kinds come from the first block, so a column whose words begin late means a second pass.
        while self.verdict.kinds != self.reading.kinds:
            self._profile(Reading(header, options, self.verdict.kinds, folds))
        self.classes = None if options.quantity else self._find_classes()
        self.class_count = len(self.classes.values) if self.classes else 1
        self._classes_of_codes = [classes_of_codes(self.classes, p["labels"]) for p in self._profiles]
        self.class_rows = np.zeros(self.class_count, np.int64)
        for errand, profile, classes in zip(
            self.errands, self._profiles, self._classes_of_codes, strict=True
        ):
            errand["before"] = self.class_rows.tolist()
            np.add.at(self.class_rows, classes, profile["label_counts"])

    def brief(self, step: str, **contents: object) -> Parcel:
        return make_brief(step, reading=self._stored_reading, **contents)

    def _profile(self, reading: Reading) -> None:
        self.reading, self._stored_reading = reading, reading.to_json() | {"name": secrets.token_hex(8)}
        errands = make_errands(self.plan.pieces)
        profiles = in_order(self.readers, self.brief("profile"), errands)
        self.notes.clear()
        for piece, profile in zip(self.plan.pieces, profiles, strict=True):
            for note in profile.get("notes", ()):
                self.notes.setdefault(note, piece.file.source)
        filled = [index for index, profile in enumerate(profiles) if profile.get("rows")]
        if not filled:
            raise InputError(f"{self.name} has no rows; give a file with data")
        self.errands, self._profiles = [errands[at] for at in filled], [profiles[at] for at in filled]
        self.rows = sum(profile["rows"] for profile in self._profiles)
        self._evidence = [Evidence.from_json(profile.pop("evidence")) for profile in self._profiles]

        def reopen(index: int) -> AbstractContextManager[Part]:
            return self._source.open(self.plan.pieces[filled[index]], reading.header)

        known = reading.header, reading.roles, reading.options, reading.kinds
        self.verdict = decide_kinds(*known, self._evidence, reopen)

    @property
    def split(self) -> Parcel:
        classes = self.classes and [self.classes.values, self.classes.spellings]
        return {"classes": classes, "class_rows": self.class_rows.tolist()}

    def tally(self) -> Tally:
        """Which rows are held out depends on the classes of all, so that takes a pass of its own."""
        parcels = [profile["tally"] for profile in self._profiles]
        if self.reading.options.validation_fraction:
            parcels = in_order(self.readers, self.brief("tally", split=self.split), self.errands)
        tally = Tally(self.reading, self.class_count)
        for parcel, classes, evidence in zip(parcels, self._classes_of_codes, self._evidence, strict=True):
            tally.add(parcel, classes, evidence.levels)
        return tally

    def indexed_encoding(self) -> IndexedEncoding:
        width, base = max(p["sparse_width"] for p in self._profiles), self.reading.options.index_base
        if self.plan.header.index_base is not None:
            return IndexedEncoding(width, None)
        if base is None:
            base = int(not any(profile["has_index_zero"] for profile in self._profiles))
        return IndexedEncoding(max(0, width - base), base)

    def _find_classes(self) -> Classes:
        name, rows = self.plan.header.names[self.reading.roles.label], Counter[str]()
        for errand, profile in zip(self.errands, self._profiles, strict=True):
            rows.update(dict(zip(profile["labels"], profile["label_counts"], strict=True)))
            if len(rows) > limits.MAX_CLASSES:
                raise too_many_classes(self.plan.pieces[errand["index"]].file.source, name)
        texts = list(rows)
        classes = Classes.of(texts, self.reading.literal_labels)
        label = f"{self.name}: the label, {quoted(name)},"
        if len(classes.values) < 2:
            raise InputError(
                f"{label} has only one class, {quoted(texts[0])}; training needs two, so check --label"
            )
        if self.reading.literal_labels:
            return classes
        literally = "give the column to --categorical as well if these really are its classes"
        fractions = sum(isinstance(value, float) for value in classes.values)
        if nearly_all_differ(len(classes.values), self.rows) or fractions > 20:
            raise InputError(
                f"{label} has {len(classes.values):,} different values in {counted(self.rows, 'row')}, "
                f"like a quantity or an ID; check --label, or {literally}"
            )
        words = [text for text in texts if not is_plain_number(text)]
        if len(texts) - len(words) >= 2 and 0 < sum(rows[word] for word in words) <= max(1, self.rows / 100):
            raise InputError(f"{label} holds numbers, but also {listed(words)}; correct that, or {literally}")
        return classes
