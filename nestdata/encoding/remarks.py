"""Where new rows differ from the training data, gathered over any number of pieces."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from nestcore.notes import Note, warning
from nestcore.wording import counted, joined, quoted


@dataclass
class Remarks:
    rows: int = 0
    filled: int = 0
    past_the_end: int = 0
    unseen: Counter[str] = field(default_factory=Counter)
    """By column."""
    examples: dict[str, str] = field(default_factory=dict)
    references: dict[str, str] = field(default_factory=dict)
    """The level that a column's unseen ones were taken for, if any."""
    said: dict[str, str] = field(default_factory=dict)
    """Notes, and the first file that each was about."""
    doubted: dict[str, str] = field(default_factory=dict)
    """The same for warnings."""
    novelties: Counter[str] = field(default_factory=Counter)
    """What was new to a formula, and in how many rows."""

    def say(self, source: str, note: str) -> None:
        self.said.setdefault(note, source)

    def __iadd__(self, later: "Remarks") -> "Remarks":
        self.rows += later.rows
        self.filled += later.filled
        self.past_the_end += later.past_the_end
        self.unseen += later.unseen
        self.novelties += later.novelties
        self.doubted = later.doubted | self.doubted
        self.examples = later.examples | self.examples
        self.references |= later.references
        for note, source in later.said.items():
            self.say(source, note)
        return self

    def to_json(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Remarks":
        return replace(
            cls(**stored), unseen=Counter(stored["unseen"]), novelties=Counter(stored.get("novelties"))
        )

    def unseen_notes(self, source: str) -> list[Note]:
        fates: dict[str, list[str]] = {}
        for name, count in self.unseen.most_common():
            entry = f"{quoted(name)} ({count:,}, such as {quoted(self.examples[name])}"
            if name in self.references:
                fate, entry = "are predicted as the reference", f"{entry}, as {quoted(self.references[name])}"
            else:
                fate = "add nothing to the score"
            fates.setdefault(fate, []).append(f"{entry})")
        return [
            warning(f"{source}: levels unseen in training {fate}: {joined(entries[:8], len(entries))}")
            for fate, entries in fates.items()
        ] + [warning(f"{source}: {what} in {counted(rows, 'row')}") for what, rows in self.novelties.items()]

    def notes(self, source: str) -> list[Note]:
        notes = [Note(f"{file}: {note}") for note, file in list(self.said.items())[:12]]
        notes += [warning(f"check {file}: {doubt}") for doubt, file in self.doubted.items()]
        if self.filled:
            notes.append(
                Note(f"{source}: filled {counted(self.filled, 'missing number')} with training means")
            )
        notes += self.unseen_notes(source)
        if self.past_the_end:
            notes.append(
                Note(f"{source}: ignored {counted(self.past_the_end, 'value')} past the last feature")
            )
        return notes
