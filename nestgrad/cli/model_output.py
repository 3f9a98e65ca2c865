"""Prints what a run found beyond its coefficients."""

import math
from collections.abc import Mapping
from typing import Any

from nestgrad.mainnode.statistics.table import aligned, table_text


def print_statistics(summary: Mapping[str, Any]) -> None:
    """Takes what summary.json holds, and prints nothing for a plain fit."""
    if tuning := summary.get("tuning"):
        print(_tuning_text(tuning), end="\n\n")
    if errors := summary.get("standard_errors"):
        print(table_text(errors), end="\n\n")


def _tuning_text(tuning: Mapping[str, Any]) -> str:
    best = float(tuning["best_C"])
    rows = [["C", f"held-out {tuning['metric'].replace('_', ' ')}", "best fold", "worst fold"]]
    remarks = [""]
    for index, C in enumerate(map(float, tuning["Cs"])):
        # A score that overflowed is stored as null.
        mean, *scores = (
            math.inf if x is None else x for x in (tuning["scores"][index], *tuning["fold_scores"][index])
        )
        rows.append([f"{C:g}", *(f"{score:#.6g}" for score in (mean, min(scores), max(scores)))])
        remarks.append("  chosen" * (best == C) + "  NOT converged" * (not tuning["converged"][index]))
    choice = f"C = {best:g} is best over {tuning['folds']} folds, and was fitted to all rows."
    return "\n".join([*map(str.__add__, aligned(rows), remarks), choice])
