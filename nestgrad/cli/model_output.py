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
    if found := summary.get("estimated"):
        error = f", with a standard error of {found['error']:.3g}" if found["error"] else ""
        print(f"{found['name']} is estimated at {found['value']:.6g}{error}")


def _tuning_text(tuning: Mapping[str, Any]) -> str:
    best, ratios = float(tuning["best_C"]), tuning.get("l1_ratios") or []
    has_ratios = len(set(ratios)) > 1
    rows = [
        [
            "C",
            *["L1 ratio"] * has_ratios,
            f"held-out {tuning['metric'].replace('_', ' ')}",
            "best fold",
            "worst fold",
        ]
    ]
    remarks = [""]
    for index, C in enumerate(map(float, tuning["Cs"])):
        # A score that overflowed is stored as null.
        mean, *scores = (
            math.inf if x is None else x for x in (tuning["scores"][index], *tuning["fold_scores"][index])
        )
        penalty = [f"{C:g}", f"{ratios[index]:g}"] if has_ratios else [f"{C:g}"]
        is_best = best == C and (not has_ratios or ratios[index] == tuning["best_l1_ratio"])
        rows.append([*penalty, *(f"{score:#.6g}" for score in (mean, min(scores), max(scores)))])
        remarks.append("  chosen" * is_best + "  NOT converged" * (not tuning["converged"][index]))
    ratio = f" with an L1 ratio of {tuning['best_l1_ratio']:g}" if has_ratios else ""
    choice = f"C = {best:g}{ratio} is best over {tuning['folds']} folds, and was fitted to all rows."
    return "\n".join([*map(str.__add__, aligned(rows), remarks), choice])
