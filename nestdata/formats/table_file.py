"""What a table's log says about one of its files, in a form that can be sent to whoever reads the file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableFile:
    schema: str
    """The table's Arrow schema, packed. A file may lack some of its columns, and may have others."""
    mapping: str
    """How the file names the columns: "none", "name" or "id", as in delta.columnMapping.mode."""
    deleted: str
    """A packed bit for each row up to the last deleted one, or "" where none is."""
