"""The schemes at the paper's setting: against each other, and against the ideal for the very same draws."""

from statistics import fmean

import numpy as np

from benchmarks.harness import PAPER, cluster, random_rows, verdict
from nestcore.schemes import make_scheme
from nestcore.schemes.ring import RingScheme

WORKERS, TOLERANCE, ROUNDS = 8, 3, 300


def ideal_s(name: str, number: int) -> float:
    """When the round would end if computing and messages took no time."""
    scheme = make_scheme(name, WORKERS, TOLERANCE)
    assert isinstance(scheme, RingScheme)
    draws = [PAPER.draw(0, slot, number, 0, scheme.depth).task_delays_s for slot in range(WORKERS)]
    finished = np.cumsum(draws, axis=1)
    return next(
        float(t) for t in np.sort(finished, None) if scheme.plan((finished <= t).sum(axis=1).tolist())
    )


def main() -> None:
    means, ideals = {}, {}
    with cluster(WORKERS, random_rows(), PAPER) as run:
        for name in ("uncoded", "fixed", "nested", "cover"):
            means[name] = run(name, 0 if name == "uncoded" else TOLERANCE, ROUNDS).mean_s
            ideals[name] = fmean(ideal_s(name, number) for number in range(1, ROUNDS + 1))
            print(f"{name}: {1e3 * means[name]:.1f} ms, ideal {1e3 * ideals[name]:.1f} ms", flush=True)
    for name, target in (("nested", 1.65), ("cover", 2.2)):
        verdict(f"fixed over {name}", means["fixed"] / means[name], at_least=target)
        verdict(f"{name} over its ideal", means[name] / ideals[name], at_most=1.06)


if __name__ == "__main__":
    main()
