"""Positive amounts whose standard deviation grows as their mean."""

from nestcore.losses.families.tweedie import Tweedie
from nestcore.losses.links import Link


class Gamma(Tweedie):
    name, parameters = "gamma", ()

    def __init__(self, link: Link) -> None:
        super().__init__(link, power=2)
