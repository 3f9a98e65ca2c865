"""An open file and its circumstances, which is what a format is given."""

import tempfile
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from nestdata.formats.blocks import Header
from nestdata.formats.storage import AccessError, Handle, Storage
from nestdata.formats.text import TextFile
from nestdata.options import DataOptions


@dataclass
class Opened:
    handle: Handle
    source: str
    options: DataOptions
    expected: Collection[str] | None
    """Column names that would mark a line as the header; None where the data is known to have none."""
    first: Header | None
    """Of the data's first file, once that is known."""
    cut: dict[str, Any] | None
    partition: Collection[str]
    """Columns that the file's folders supply."""
    storage: Storage
    scratch: Path | None
    stack: ExitStack
    """Closed when the part is."""

    def temporary(self) -> IO[bytes]:
        try:
            return self.stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))
        except OSError as error:
            raise AccessError(
                f"{self.source} has to be unpacked, but no temporary file can be made ({error.strerror}); "
                "set TMPDIR to a folder that may be written"
            ) from None

    @cached_property
    def text(self) -> TextFile:
        return TextFile(self.handle, self.source, self.options.encoding, self.cut)

    @property
    def first_line(self) -> int:
        return 1 + (self.options.skip_rows or 0)

    @cached_property
    def head(self) -> str:
        return self.text.head(self.first_line)
