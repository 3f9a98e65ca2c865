"""The table of coefficients that R and statsmodels print."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nestcore.wording import listed, printable

from .inference import Inference

INTERCEPT = "(intercept)"
_NORMAL_975 = 1.959963984540054
_COLUMNS = {
    "estimate": ("estimate", ".6g"),
    "error": ("std. error", ".6g"),
    "z": ("z", ".3f"),
    "p": ("P>|z|", ".3g"),
    "low": ("[0.025", ".6g"),
    "high": ("0.975]", ".6g"),
}


def tabulate(
    inference: Inference, features: Sequence[str], classes: Sequence[Any], order: Sequence[int] = ()
) -> dict[str, Any]:
    """What summary.json holds under "standard_errors". `order` is that in which to show the features."""
    names, notes = [*features, INTERCEPT], list(inference.notes)
    shown = [-1] * inference.has_intercept + list(order or range(len(features)))
    labels = classes if len(classes) > 2 else [None]
    table = [
        {"class": label, "name": names[row], **_test(inference.theta[row, at], inference.errors[row, at])}
        | {"note": inference.marks[row, at] or None}
        for at, label in enumerate(labels)
        if at or not inference.has_reference_class
        for row in shown
    ]
    if inference.has_reference_class:
        notes.append(f"Each class is compared with the reference class, {classes[0]!r}.")
    if aliased := [names[row] for row in inference.aliased]:
        fate = "The penalty decides their share" if inference.is_penalised else "Their coefficients are 0"
        notes.append(f"Aliased, being combinations of the columns before them: {listed(aliased)}. {fate}.")
    return {"table": table, "dispersion": inference.dispersion, "notes": notes}


def _test(estimate: float, error: float) -> dict[str, float | None]:
    estimate, error = float(estimate), float(error)
    if not 0 < error < math.inf:
        return dict.fromkeys(_COLUMNS) | {"estimate": estimate}
    z, margin = estimate / error, _NORMAL_975 * error
    values = (estimate, error, z, math.erfc(abs(z) / math.sqrt(2)), estimate - margin, estimate + margin)
    return dict(zip(_COLUMNS, values, strict=True))


def table_text(record: Mapping[str, Any]) -> str:
    rows = [["", *(title for title, _ in _COLUMNS.values())]]
    for entry in record["table"]:
        name = entry["name"] if entry["class"] is None else f"{entry['class']}: {entry['name']}"
        cells = [format(entry[key], style) for key, (_, style) in _COLUMNS.items() if entry[key] is not None]
        if entry["p"] is not None and entry["p"] < 1e-300:
            cells[3] = "<1e-300"
        rows.append([printable(name), *cells, *filter(None, [entry["note"]])])
    return "\n".join([*aligned(rows), *map(printable, record["notes"])])


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left and the others to the right. A row may be shorter than the first."""
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
