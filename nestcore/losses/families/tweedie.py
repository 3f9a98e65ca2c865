"""Amounts whose variance grows as a power of the mean. Below power 2 they may be exactly 0."""

from typing import ClassVar

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import PositiveFamily
from nestcore.losses.links import IDENTITY, LOG, Link
from nestcore.notes import option


class Tweedie(PositiveFamily):
    name, links = "tweedie", (LOG, IDENTITY)
    parameters: ClassVar[tuple[str, ...]] = ("power",)
    link: Link = LOG  # for estimators that were pickled before there were links

    def __init__(self, link: Link, power: float = 1.5) -> None:
        if not 1 <= power <= 3:
            raise InputError(
                f"{option('power')} must be from 1 (Poisson) to 3 (inverse Gaussian), not {power}"
            )
        self.power = float(power)
        super().__init__(link)
        self.curvature_rate = 1.0 if link is LOG else self.power

    @property
    def lowest_allowed(self) -> bool:  # type: ignore[override]
        return self.power < 2

    @property
    def convex(self) -> bool:
        return self.link is LOG and self.power <= 2

    def variances(self, means: Floats) -> Floats:
        return means**self.power

    def losses_at(self, log_means: Floats, labels: Floats) -> Floats:
        """In terms of log(label / mean), so that a well-fitted row keeps its digits however large it is."""
        power, zero = self.power, labels == 0
        positive = np.where(zero, 1.0, labels)
        gaps = np.log(positive) - log_means
        losses: Floats = positive ** (2 - power) * (_growth(power - 1, gaps) - _growth(power - 2, gaps))
        return np.where(zero, self.information_at(log_means) / (2 - power), losses) if zero.any() else losses

    def slopes_at(self, log_means: Floats, labels: Floats) -> Floats:
        return self.information_at(log_means) - self._pull(log_means, labels)

    def curvatures_at(self, log_means: Floats, labels: Floats) -> Floats:
        power = self.power
        return (2 - power) * self.information_at(log_means) + (power - 1) * self._pull(log_means, labels)

    def information_at(self, log_means: Floats) -> Floats:
        return np.exp((2 - self.power) * log_means)

    def _pull(self, log_means: Floats, labels: Floats) -> Floats:
        """label × mean ** (1 − power), which is 0 for a label of 0 even where the second factor overflows."""
        if self.power == 1:
            return labels
        return labels * np.exp(np.where(labels == 0, 0.0, (1 - self.power) * log_means))


def _growth(rate: float, values: Floats) -> Floats:
    return np.expm1(rate * values) / rate if rate else values
