"""The families of generalised linear models. A new one is one file and one entry in `FAMILIES`."""

from nestcore.errors import InputError
from nestcore.losses.base import Family
from nestcore.losses.families.binomial import Binomial
from nestcore.losses.families.gamma import Gamma
from nestcore.losses.families.gaussian import Gaussian
from nestcore.losses.families.logistic import Logistic
from nestcore.losses.families.negative_binomial import NegativeBinomial
from nestcore.losses.families.poisson import Poisson
from nestcore.losses.families.tweedie import Tweedie
from nestcore.notes import option

# Estimators that were pickled under 183e760 look for `Gaussian` and `Tweedie` in this module.
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Logistic, Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie)
}
DEFAULT_FAMILY = Logistic.name


def make_family(
    family: str = DEFAULT_FAMILY, power: float | None = None, link: str | None = None, **more: float | None
) -> Family:
    """From the options of the same names, where None stands for the default."""
    if family not in FAMILIES:
        raise InputError(f"{option('family')} must be one of {', '.join(FAMILIES)}, not {family!r}")
    kind = FAMILIES[family]
    links = {known.name: known for known in kind.links}
    if link is not None and link not in links:
        raise InputError(
            f"{option('link')} must be one of {', '.join(links)} for the {family} family, not {link!r}"
        )
    given = {name: value for name, value in {"power": power, **more}.items() if value is not None}
    for name in given.keys() - set(kind.parameters):
        owners = " or ".join(other for other in FAMILIES if name in FAMILIES[other].parameters) or "no"
        raise InputError(f"{option(name)} is for the {owners} family, and {option('family')} is {family}")
    return kind(kind.links[0] if link is None else links[link], **given)


def link_names() -> list[str]:
    return list({link.name: None for family in FAMILIES.values() for link in family.links})


def needed_abilities(family: Family) -> set[str]:
    """Earlier workers would pass over a link, and the first ones compute the log loss whatever is asked."""
    stored = family.to_json()
    needed = set() if family.name == DEFAULT_FAMILY else {f"loss:{family.name}"}
    return needed | {f"link:{stored['link']}"} if "link" in stored else needed
