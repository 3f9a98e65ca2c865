"""What a user decides about a training job, checked once."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS
from nestcore.losses.base import Family
from nestcore.losses.families import DEFAULT_FAMILY, make_family
from nestcore.machine import usable_cores
from nestcore.notes import option
from nestcore.schemes import DEFAULT_SCHEME, SCHEMES

OPTIMIZERS = ("auto", "newton", "lbfgs", "gd", "nesterov")
"""The first three are one loop with different curvature, and the last two are in optimisers/descent.py."""
COVARIANCES = ("classical", "robust")
VERIFY = ("off", "final", "every")
_WITH_A_RATE = ("gd", "nesterov", "newton")


def default_workers() -> int:
    """One per usable core, at least two so that one may fail, and at most eight."""
    return max(2, min(8, usable_cores()))


def default_tolerance(workers: int) -> int:
    return 0 if workers <= 1 else max(1, min(3, (workers - 1) // 2))


def error_settings(standard_errors: bool, covariance: str | None, is_clustered: bool) -> dict[str, Any]:
    """To name a kind of errors is to ask for them."""
    if is_clustered and covariance == "classical":
        raise InputError(f"{option('cluster-by')} gives robust errors, so leave out {option('covariance')}")
    covariance = covariance or ("robust" if is_clustered else None)
    return {"standard_errors": bool(standard_errors or covariance), "covariance": covariance or "classical"}


@dataclass(frozen=True)
class Settings:
    workers: int
    tolerance: int
    scheme: str = DEFAULT_SCHEME
    optimizer: str = "auto"
    learning_rate: float | None = None
    C: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    max_iter: int = 1000
    tol: float = 1e-7
    seed: int = 0
    wait_timeout: float = 600.0
    family: str = DEFAULT_FAMILY
    power: float | None = None
    standard_errors: bool = False
    Cs: tuple[float, ...] = ()
    """The candidates among which cross-validation chooses."""
    folds: int = 0
    link: str | None = None
    theta: float | None = None
    covariance: str = "classical"
    cluster_by: str | None = None
    """For the record. The rows themselves say which cluster each is in."""
    l1_ratios: tuple[float, ...] = ()
    """Like `Cs`. Each is tried with every C."""
    verify: str = "off"

    def __post_init__(self) -> None:
        rate, most = self.learning_rate, self.workers - 1
        redundant = self.scheme not in SCHEMES or SCHEMES[self.scheme].redundant
        for name, valid, expected in (
            ("workers", 1 <= self.workers <= MAX_WORKERS, f"from 1 to {MAX_WORKERS}"),
            ("tolerance", 0 <= self.tolerance < self.workers, f"from 0 to {most}, below {option('workers')}"),
            ("scheme", self.scheme in SCHEMES, f"one of {', '.join(SCHEMES)}"),
            ("tolerance", redundant or not self.tolerance, f"0 for the {self.scheme} scheme"),
            ("optimizer", self.optimizer in OPTIMIZERS, f"one of {', '.join(OPTIMIZERS)}"),
            ("learning_rate", rate is None or 0 < rate < math.inf, "above 0"),
            ("learning_rate", rate is None or self.optimizer in _WITH_A_RATE, "used with gd or nesterov"),
            ("C", self.C >= 1e-50, "above 0, or inf for no penalty"),
            ("l1_ratio", 0 <= self.l1_ratio <= 1, "from 0 to 1"),
            ("max_iter", self.max_iter >= 1, "at least 1"),
            ("tol", 0 <= self.tol < math.inf, "0 or more"),
            ("seed", 0 <= self.seed < 2**63, "from 0 to 2**63 - 1"),
            ("wait_timeout", self.wait_timeout > 0, "above 0 seconds"),
            ("covariance", self.covariance in COVARIANCES, f"one of {', '.join(COVARIANCES)}"),
            ("verify", self.verify in VERIFY, f"one of {', '.join(VERIFY)}"),
            ("folds", self.folds == 0 or self.folds >= 2, "at least 2"),
        ):  # fmt: skip
            if not valid:
                raise InputError(f"{option(name)} must be {expected}, not {getattr(self, name)}")
        for candidate in self.Cs:
            if not candidate >= 1e-50:
                raise InputError(f"{option('C')} must be above 0, or inf for no penalty, not {candidate}")
        for candidate in self.l1_ratios:
            if not 0 <= candidate <= 1:
                raise InputError(f"{option('l1-ratio')} must be from 0 to 1, not {candidate}")
        self.make_family()

    @property
    def verifies(self) -> bool:
        """Whether any round is verified, for which every row needs a second holder."""
        return self.verify != "off" and self.tolerance > 0

    def make_family(self) -> Family:
        return make_family(self.family, self.power, self.link, theta=self.theta)

    def to_json(self) -> dict[str, Any]:
        """JSON has no infinity, so that is written "inf"."""
        return {name: _to_json(value) for name, value in asdict(self).items()}


def _to_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_to_json(entry) for entry in value]
    return "inf" if value == math.inf else value
