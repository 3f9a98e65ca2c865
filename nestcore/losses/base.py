"""What a loss has to say. The kernel does the rest: features, weights, offsets and folds."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.moments import Moments


class Loss(ABC):
    """A convex function of one row's linear predictor and its label.

    With one output, `predictors` has an entry per row. With several it has a row per output, because NumPy
    reduces far faster across long rows than along short ones. Methods return new arrays and leave their
    arguments alone. They may overflow: the optimiser then shortens its step.
    """

    outputs = 1
    quadratic = False
    """Whether the curvature is the same everywhere."""

    def targets(self, labels: NDArray[Any]) -> NDArray[Any]:
        """The labels in the form that the other methods are given."""
        return labels

    @abstractmethod
    def losses(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """Zero for a perfect fit, and never negative: half the deviance."""

    @abstractmethod
    def slopes(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """The first derivative in the predictor."""

    @abstractmethod
    def curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        """The second derivative in the predictor: the observed one, not its expectation."""

    @abstractmethod
    def starting_intercept(self, moments: Moments) -> Floats | float:
        """The best predictor of a model without features or offsets."""

    def typical_curvature(self, moments: Moments) -> float:
        """The rough size of `curvatures`, above zero."""
        return 0.25

    def predictor_unit(self, moments: Moments) -> float:
        """A change of the predictor that matters. It differs from 1 where predictors have units."""
        return 1.0
