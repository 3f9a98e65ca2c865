"""The options that say which model is fitted, and what is reported of it."""

from typing import Any

import click

from nestcore.losses.families import FAMILIES, link_names
from nestgrad.cli.options import group, option
from nestgrad.mainnode.settings import COVARIANCES, Settings

DEFAULT_FOLDS = 5


class _Numbers(click.ParamType):  # type: ignore[type-arg]  # not generic in every version of click
    def __init__(self, letter: str) -> None:
        self.name = f"{letter}[,{letter}...]"

    def convert(self, value: Any, parameter: click.Parameter | None, context: click.Context | None) -> Any:
        """Several stay text, so that the value can be written into another command line."""
        try:
            numbers = [float(text) for text in str(value).split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a valid float, or several with commas between.", parameter, context)
        return value if len(numbers) > 1 else numbers[0]


model_options = group(
    option(
        "--family",
        type=click.Choice(list(FAMILIES)),
        default=Settings.family,
        help="logistic for classes; the others for quantities.",
    ),
    option("--link", type=click.Choice(link_names()), help="From mean to score.  [default: the family's]"),
    option("--theta", type=float, metavar="T", help="For negative-binomial.  [default: estimated]"),
    option("--power", type=float, metavar="P", help="For tweedie, from 1 to 3.  [default: 1.5]"),
    option(
        "--C",
        "C",
        type=_Numbers("C"),
        default=Settings.C,
        help="Inverse penalty strength; inf for none. Of several, cross-validation chooses one.",
    ),
    option(
        "--folds",
        type=click.IntRange(2, 1000),
        metavar="K",
        help=f"Folds of cross-validation.  [default: {DEFAULT_FOLDS} with several values]",
    ),
    option(
        "--l1-ratio",
        type=_Numbers("R"),
        default=Settings.l1_ratio,
        help="From 0 for L2 to 1 for L1. Of several, cross-validation chooses one.",
    ),
    option("--fit-intercept/--no-fit-intercept", default=True, help="Whether the model has an intercept."),
    option("--standard-errors", is_flag=True, help="Print and store errors, z, p and 95% intervals."),
    option("--covariance", type=click.Choice(COVARIANCES), help="Their kind.  [default: classical]"),
)


def penalty_from(values: dict[str, Any]) -> dict[str, Any]:
    """`C`, `l1_ratio`, their candidates and `folds`, as `Settings` has them."""
    Cs, ratios = (tuple(sorted(set(map(float, str(values[name]).split(","))))) for name in ("C", "l1_ratio"))
    ratio = {"l1_ratio": None, "l1_ratios": ratios} if ratios[1:] else {"l1_ratio": ratios[0]}
    if len(Cs) == len(ratios) == 1 and not values.get("folds"):
        return {"C": Cs[0], **ratio}
    return {"C": None, "Cs": Cs, **ratio, "folds": values.get("folds") or DEFAULT_FOLDS}
