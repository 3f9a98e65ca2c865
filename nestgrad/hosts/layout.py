"""How many workers each host gets, and which scheme and tolerance survive the loss of any one host."""

from collections import Counter
from collections.abc import Collection, Mapping

from nestcore.schemes import SCHEMES

SCHEME = "pool"
"""It survives a host at tolerance 1 whatever the hosts' sizes, and puts a host that comes late to work."""


def workers_per_host(cores: Mapping[str, int], total: int) -> dict[str, int]:
    """In proportion to the cores. Each host gets one before any gets two."""
    shares: Counter[str] = Counter()
    for _ in range(total):
        shares[min(cores, key=lambda host: (shares[host] / cores[host], -cores[host]))] += 1
    return {host: shares[host] for host in cores}


def surviving_tolerance(scheme: str, workers: int, shares: Collection[int]) -> int:
    """The least that survives the largest host. With a single host, one worker may fail."""
    largest = max(shares)
    others = sum(shares) - largest
    needed = (
        SCHEMES[scheme].tolerance_to_lose(largest, others) if others else SCHEMES[scheme].tolerance_for(1)
    )
    return min(needed, workers - 1)
