"""The look that all plots share, and writing them out."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from nestcore.errors import InputError

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, GREEN, RED, ORANGE, PINK, SKY = "#0072b2", "#009e73", "#d55e00", "#e69f00", "#cc79a7", "#56b4e9"
GREY, INK = "#7a828c", "#22272e"
SCHEME_COLOURS = {"uncoded": GREY, "fixed": RED, "nested": BLUE, "cover": GREEN, "pool": PINK}
PALETTE = (BLUE, GREEN, RED, GREY, ORANGE, PINK, SKY, INK)

_METADATA: dict[str, dict[str, None]] = {  # left out, so that the same plot is the same bytes
    ".png": {"Software": None},
    ".svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    ".pdf": {"CreationDate": None},
}
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a "$" in a folder's name is a dollar sign
    "font.size": 10,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "lines.linewidth": 2,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 160,
    "svg.hashsalt": "nestgrad",
}


@contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, for as long as a plot is drawn or written."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # a browser has fonts of its own
        yield


def time_unit(longest_s: float) -> tuple[float, str]:
    """The factor and the name of the unit in which to label an axis."""
    return (1000, "ms") if longest_s < 2 else (1, "s")


def label_logarithmic(axis: Axis, span: float) -> None:
    """Plain numbers on a logarithmic axis whose ends differ by a factor `span`; the default is mathtext."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 300 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _METADATA or path.is_dir():
        raise InputError(f"cannot draw into {path}: name a file that ends in .png, .svg or .pdf")


@styled()
def save(figure: Figure, path: Path) -> None:
    check_plot_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata=_METADATA[path.suffix.lower()])


@styled()
def inline_svg(figure: Figure) -> str:
    """An `<svg>` element whose labels are escaped text, which a reader can search and select."""
    buffer = io.StringIO()
    with style.context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg", metadata=_METADATA[".svg"])
    document = buffer.getvalue()
    return document[document.index("<svg") :]
