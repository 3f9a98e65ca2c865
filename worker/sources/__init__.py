"""The ways in which a worker gets its rows. The main node lists those that it offers, the best first."""

from collections.abc import Callable

from .base import RowSource
from .files import FileSource
from .main_node import MainNodeSource
from .mapped import MappedSource
from .roots import DataRoots

SOURCES: dict[str, Callable[[DataRoots], RowSource]] = {
    "mapped": MappedSource,
    "files": FileSource,
    "main node": MainNodeSource,
}
