"""Numbers and tables as people read them, and as JSON."""

import json
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nestcore.delays import Faults
from nestcore.wording import printable

_QUERY_NAMES = {
    "centred": "gradient",
    "hessian": "Hessian",
    "sampled_hessian": "sampled Hessian",
    "coarse": "coarse Hessian",
    "folds_hessian": "Hessians of the folds",
    "diagonal": "Hessian diagonal",
    "product": "Hessian product",
    **dict.fromkeys(("information", "sandwich", "clusters"), "standard errors"),
    "parameter": "theta",
}


def duration(seconds: float) -> str:
    if seconds == math.inf:
        return "never"
    value, unit = (seconds * 1000, "ms") if 0 < seconds < 0.9995 else (seconds, "s")
    return f"{value:,.0f} {unit}" if value >= 99.95 or not value else f"{value:#.3g} {unit}"


def percent(share: float) -> str:
    """Never rounds to 0% or 100%: "almost never" and "never" are different promises."""
    if 0 < share < 1e-5:
        return "<0.001%"
    return ">99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"


def size(byte_count: float) -> str:
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = next((power for power in range(5) if byte_count < 999.5 * 1000**power), 5)
    return f"{byte_count / 1000**power:.3g} {units[power]}"


def scheme_label(scheme: str, tolerance: int) -> str:
    return scheme if scheme == "uncoded" else f"{scheme}, tolerance {tolerance}"


def marked(scheme: str, simulated: bool) -> str:
    return f"{scheme} (simulated)" if simulated else scheme


def query_name(kind: str) -> str:
    """What a round asked for, in a user's words."""
    return _QUERY_NAMES.get(kind) or printable(kind)


def describe(faults: Faults) -> str:
    parts = {
        f"shift {duration(faults.delay_shift)}": faults.delay_shift,
        f"rate {faults.delay_rate:.4g}/s": faults.delay_rate < math.inf,
        f"trace {printable(Path(faults.delay_trace or '').name)}": faults.delay_trace,
        f"communication {duration(faults.comm_delay)}": faults.comm_delay,
        f"signalling {duration(faults.signal_delay)}": faults.signal_delay,
        f"failures {percent(faults.fail_prob)}": faults.fail_prob,
        f"crashes {percent(faults.crash_prob)}": faults.crash_prob,
    }
    return ", ".join(part for part, present in parts.items() if present) or "no delays or failures"


def number(value: float | None, digits: int) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def shortened(name: str, length: int) -> str:
    """Paths and levels differ at the end, so that is the part to keep."""
    return name if len(name) <= length else "…" + name[1 - length :]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Plain columns that no terminal width truncates: the first to the left, the numbers to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def to_json(value: Any) -> str:
    """Strict JSON, in which an infinite time or rate is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), allow_nan=False)
