"""Counts whose variance is their mean."""

from nestcore.losses.families.tweedie import Tweedie
from nestcore.losses.links import Link


class Poisson(Tweedie):
    name, parameters = "poisson", ()
    has_dispersion = False

    def __init__(self, link: Link) -> None:
        super().__init__(link, power=1)
