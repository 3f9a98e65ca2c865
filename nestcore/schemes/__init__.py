"""The schemes by name. A new one is a file beside this, and a line here. Importing them loads no NumPy."""

from nestcore.schemes.base import Scheme
from nestcore.schemes.cover import Cover
from nestcore.schemes.fixed import Fixed
from nestcore.schemes.nested import Nested
from nestcore.schemes.pool import Pool
from nestcore.schemes.uncoded import Uncoded

SCHEMES: dict[str, type[Scheme]] = {
    "nested": Nested,
    "cover": Cover,
    "fixed": Fixed,
    "uncoded": Uncoded,
    "pool": Pool,
}
DEFAULT_SCHEME = "nested"


def make_scheme(name: str, workers: int, tolerance: int, seed: int = 0) -> Scheme:
    return SCHEMES[name](workers, tolerance, seed)
