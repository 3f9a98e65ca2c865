"""What a family has to say. The kernel does the rest: features, weights, offsets and folds."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.links import IDENTITY, LOG, Link
from nestcore.messages import Problem
from nestcore.moments import Moments
from nestcore.notes import option


class Loss(ABC):
    """A function of one row's linear predictor and its label, which is all that the kernel needs.

    With one output, `predictors` has an entry per row, and the labels are broadcast against it. With several
    it has a row per output, because NumPy reduces far faster across long rows than along short ones. Methods
    return new arrays and leave their arguments alone. They may overflow, and a loss is NaN where the mean is
    impossible: the optimiser then shortens its step.
    """

    outputs = 1

    def targets(self, labels: NDArray[Any]) -> NDArray[Any]:
        """The labels in the form that the other methods are given."""
        return labels

    @abstractmethod
    def losses(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """Zero for a perfect fit, and never negative: half the deviance."""

    @abstractmethod
    def slopes(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """The first derivative in the predictor."""

    def losses_and_slopes(self, predictors: Floats, targets: NDArray[Any]) -> tuple[Floats, Floats]:
        """With several outputs, the two share most of their work."""
        return self.losses(predictors, targets), self.slopes(predictors, targets)

    @abstractmethod
    def curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """What stands for the second derivative in each output. It is never negative."""

    def couplings(self, predictors: Floats) -> Floats | None:
        """With several outputs, the c for which a row's Hessian is diag(c) − ccᵀ. Each row's add up to 1."""
        return None


@dataclass(frozen=True)
class FreeParameter:
    """A positive parameter that is estimated by maximum likelihood, within these limits."""

    name: str
    lowest: float
    highest: float
    beyond_highest: str
    """What it means if the likelihood still rises there."""


class Family(Loss):
    """A distribution of the labels, with the link between its mean and the linear predictor."""

    name: str
    links: ClassVar[tuple[Link, ...]]
    """Those that make sense. The first is the default."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The keywords of the constructor besides `link`. Each is also an attribute and an option."""
    free_parameter: FreeParameter | None = None
    """One that the user has left open. Its attribute holds the value to start from."""

    has_classes = False
    """Whether labels are classes. Otherwise they are quantities, in the following range."""
    lowest, highest = -math.inf, math.inf
    lowest_allowed = True

    has_dispersion = True
    """Whether the labels' variance has a factor that must be estimated."""
    quadratic = False
    """Whether the curvature is the same everywhere."""
    curvature_rate = 1.0
    """A row whose predictor moves by δ `predictor_unit`s keeps at least exp(−rate·δ) of its curvature."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.fisher_scoring = not self.convex
        """Whether `curvatures` are the expected ones. The gap to the optimum is then an estimate."""

    @property
    def convex(self) -> bool:
        """Whether the loss is convex, and defined for every predictor."""
        return self.link is self.links[0]

    @property
    def may_predict_impossible_means(self) -> bool:
        return self.link.lowest < self.lowest or self.link.highest > self.highest

    def for_classes(self, classes: int) -> "Family":
        return self

    @abstractmethod
    def variances(self, means: Floats) -> Floats:
        """Of a label, apart from the dispersion."""

    @abstractmethod
    def observed_curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """The second derivative in the predictor."""

    def information(self, predictors: Floats) -> Floats:
        """The curvature that is expected if the model is right."""
        return np.square(self.link.derivative(predictors)) / self.variances(self.means(predictors))

    def curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        if self.fisher_scoring:
            return self.information(predictors)
        return np.maximum(self.observed_curvatures(predictors, targets), 0.0)

    def parameter_derivatives(self, predictors: Floats, targets: Floats) -> Floats:
        """Of minus the log-likelihood in the logarithm of the free parameter: the first and the second."""
        raise NotImplementedError

    def escapes(self, targets: NDArray[Any]) -> Floats:
        """1 for a row whose loss falls for ever as its predictor rises, −1 as it sinks, and else 0.

        With several outputs, that is said of each one while the others stay.
        """
        return 1.0 * (targets >= self.link.highest) - (targets <= self.link.lowest)

    @property
    def separation(self) -> str | None:
        """How to say that some rows escape. None if no label can, and a finite optimum is sure to exist."""
        ends = np.array([self.link.lowest, self.link.highest])
        labels = " or ".join(f"{end:g}" for end in ends[self.accepts(ends)])
        return f"rows labelled {labels} are separated" if labels else None

    def accepts(self, labels: Floats) -> NDArray[np.bool_]:
        above = labels >= self.lowest if self.lowest_allowed else labels > self.lowest
        return above & (labels <= self.highest) & np.isfinite(labels)

    def starting_intercept(self, moments: Moments) -> Floats | float:
        """The best predictor of a model without features or offsets, or 0 if there is no best."""
        return self.link.predictor(moments.label_mean) if self.link.reaches(moments.label_mean) else 0.0

    def typical_curvature(self, moments: Moments) -> float:
        """The rough size of `curvatures`, above zero."""
        return float(self.information(np.array([self.starting_intercept(moments)]))[0])

    def predictor_unit(self, moments: Moments) -> float:
        """A change of the predictor that matters. It differs from 1 where predictors have units."""
        mean = moments.label_mean
        room = min(mean - self.lowest, self.highest - mean)
        return room if self.link is IDENTITY and 0 < room < math.inf else 1.0

    def check(self, moments: Moments, has_intercept: bool) -> None:
        """Refuses rows for which a fit could not even start."""
        mean, link = moments.label_mean, self.link
        if has_intercept and mean in (self.lowest, self.highest):
            raise InputError(
                f"every label that has weight is {mean:g}, so the {self.name} family has no optimum"
            )
        if has_intercept and not link.reaches(mean):
            raise InputError(f"the mean label is {mean:g}, which the {link.name} link cannot predict")
        with np.errstate(all="ignore"):
            at_zero = self.information(np.zeros(1))[0]
        if not (has_intercept or 0 < at_zero < math.inf):
            raise InputError(
                f"the {self.name} family with the {link.name} link needs an intercept, since coefficients "
                "of 0 predict an impossible mean"
            )

    def check_exposure(self) -> None:
        if self.link is not LOG:
            raise InputError(
                f"{option('exposure')} multiplies the mean, which needs the log link, and the {self.name} "
                f"family has the {self.link.name} link here; use {option('offset')} or {option('weight')}"
            )

    def means(self, predictors: Floats) -> Floats:
        """The quantity that is expected for each row."""
        return self.link.inverse(predictors)

    def log_probabilities(self, scores: Floats) -> Floats:
        """From rows × outputs to rows × classes, for a family that has classes."""
        raise NotImplementedError

    def probabilities(self, scores: Floats) -> Floats:
        return np.exp(self.log_probabilities(scores))

    def to_json(self) -> dict[str, Any]:
        """The arguments of `make_family`, by the names that they have as options and in model.json."""
        link = {} if self.link is self.links[0] else {"link": self.link.name}
        return {"family": self.name, **{name: getattr(self, name) for name in self.parameters}, **link}

    def problem(self, features: int, classes: int) -> Problem:
        """What the workers are told. `make_loss` is the way back."""
        options = self.to_json() | ({"expected": True} if self.fisher_scoring else {})
        del options["family"]
        return Problem(features, classes, self.name, options)


class PositiveFamily(Family):
    """A family that is written in terms of the logarithm of its mean. The chain rule supplies the link."""

    lowest = 0.0

    @abstractmethod
    def losses_at(self, log_means: Floats, labels: Floats) -> Floats: ...

    @abstractmethod
    def slopes_at(self, log_means: Floats, labels: Floats) -> Floats: ...

    @abstractmethod
    def curvatures_at(self, log_means: Floats, labels: Floats) -> Floats: ...

    @abstractmethod
    def information_at(self, log_means: Floats) -> Floats: ...

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        return self.losses_at(self.link.log_mean(predictors), targets)

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        return self._chained(self.slopes_at(self.link.log_mean(predictors), targets), predictors, 1)

    def observed_curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        log_means = self.link.log_mean(predictors)
        curvatures = self._chained(self.curvatures_at(log_means, targets), predictors, 2)
        if self.link is LOG:
            return curvatures
        return curvatures + self.slopes_at(log_means, targets) * self.link.log_mean(predictors, 2)

    def information(self, predictors: Floats) -> Floats:
        return self._chained(self.information_at(self.link.log_mean(predictors)), predictors, 2)

    def _chained(self, values: Floats, predictors: Floats, power: int) -> Floats:
        return values if self.link is LOG else values * self.link.log_mean(predictors, 1) ** power


def poisson_losses(log_means: Floats, labels: Floats | float) -> Floats:
    """Half the Poisson deviance, of which others are sums. A well-fitted row keeps its digits."""
    gaps = np.log(np.where(labels, labels, 1.0)) - log_means
    return np.where(labels, labels * (gaps + np.expm1(-gaps)), np.exp(log_means))
