"""Round time against storage: every scheme at every tolerance worth a look, and the one to choose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS
from nestcore.pickles import loads_released_pickles
from nestgrad.analysis.latency import POOLED, SCHEMES, RoundTime
from nestgrad.analysis.simulation import affordable_rounds

MAX_UNFINISHED = 0.001
SLACK = 0.02
SHORTEST_POOL_ROUND_S = 0.1
"""The simulation takes messages as free, and `pool` sends about eight times as many as the others."""
_MOST_TOLERANCES = 15
_HASTE = 3
"""A plan simulates this many times fewer rounds. All tolerances meet the same draws, so their order holds."""


@loads_released_pickles
@dataclass(frozen=True, slots=True)
class Candidate:
    scheme: str
    tolerance: int
    mean_s: float
    """Of the rounds that finish."""
    unfinished: float
    simulated: bool = False

    @property
    def usually_finishes(self) -> bool:
        """Otherwise the mean is that of a lucky few rounds, and would make this look fast."""
        return self.unfinished <= 0.5


@dataclass(frozen=True, slots=True)
class Plan:
    workers: int
    faults: Faults
    max_unfinished: float
    candidates: tuple[Candidate, ...]
    best: dict[str, Candidate]
    """The choice within each scheme."""
    recommended: Candidate
    reason: str

    @property
    def meets_target(self) -> bool:
        return self.recommended.unfinished <= self.max_unfinished


def plan(
    workers: int,
    faults: Faults,
    *,
    memory_bytes: int | None = None,
    data_bytes: int | None = None,
    schemes: Sequence[str] = SCHEMES,
    max_tolerance: int | None = None,
    max_unfinished: float = MAX_UNFINISHED,
    slack: float = SLACK,
) -> Plan:
    """Recommend the least storage whose mean round time is within `slack` of the best.

    Only candidates that fit `memory_bytes` on each worker and fail to finish at most `max_unfinished` of
    their rounds compete. If none is that reliable, the most reliable one is recommended.
    """
    if not 0 < max_unfinished < 1:
        raise InputError(f"--max-unfinished must lie between 0 and 1, as 0.001 does, not {max_unfinished:g}")
    if not 0 <= slack <= 1:
        raise InputError(f"--slack must be a share from 0 to 1, such as 0.02, not {slack:g}")
    if max_tolerance is not None and max_tolerance < 0:
        raise InputError(f"--max-tolerance must be 0 or more, not {max_tolerance}")
    if not schemes:
        raise InputError(f"name at least one scheme of {', '.join(SCHEMES)}")
    for scheme in schemes:
        RoundTime(scheme, workers, 0, faults)  # checks the arguments before anything is derived from them
    ceiling = workers - 1 if max_tolerance is None else min(max_tolerance, workers - 1)
    if memory_bytes is not None:
        ceiling = min(ceiling, affordable_tolerance(workers, memory_bytes, data_bytes))
    wanted = [scheme for scheme in SCHEMES if scheme in schemes]
    exact = [scheme for scheme in wanted if scheme not in POOLED]
    # Without copies `pool` is `uncoded`. A cluster larger than any real one would take minutes to simulate.
    if exact and (not ceiling or workers > MAX_WORKERS):
        wanted = exact
    if max_tolerance is None and exact:
        worth_trying = max(
            _worth_trying(scheme, workers, faults, max_unfinished, ceiling) for scheme in exact
        )
    else:
        worth_trying = ceiling

    candidates: list[Candidate] = []
    best: dict[str, Candidate] = {}
    for scheme in wanted:
        # At tolerance 0 a coded scheme is `uncoded` at best, so it is listed only if nothing else is.
        lowest = 1 if ceiling and "uncoded" in wanted else 0
        if scheme in POOLED:
            rounds = affordable_rounds(scheme, workers) // _HASTE
            settings = (RoundTime(scheme, workers, s, faults, rounds) for s in range(lowest, ceiling + 1))
            own = _while_it_helps(settings, max_unfinished, slack if max_tolerance is None else None)
        else:
            tolerances = [0] if scheme == "uncoded" else range(lowest, worth_trying + 1)
            means = RoundTime(scheme, workers, worth_trying, faults).means(tolerances, precision=1e-5)
            own = [
                _candidate(RoundTime(scheme, workers, tolerance, faults), float(mean))
                for tolerance, mean in zip(tolerances, means, strict=True)
            ]
        candidates += own
        best[scheme] = _choose(own, max_unfinished, slack)[0]
    credible = [one for one in candidates if one.scheme not in POOLED or one.mean_s >= SHORTEST_POOL_ROUND_S]
    recommended, reason = _choose(credible or candidates, max_unfinished, slack)
    if credible and len(credible) < len(candidates):
        reason += f", leaving out pool where rounds under {SHORTEST_POOL_ROUND_S:g} s make its messages dear"
    return Plan(workers, faults, max_unfinished, tuple(candidates), best, recommended, reason)


def affordable_tolerance(workers: int, memory_bytes: int, data_bytes: int | None) -> int:
    """The paper's storage bound: a worker holds tolerance + 1 of the `workers` shards."""
    if data_bytes is None or data_bytes <= 0:
        raise InputError("--memory needs the size of the data: add --data-size, or name an earlier run")
    if memory_bytes <= 0:
        raise InputError(f"--memory must be above 0, not {memory_bytes}")
    tolerance = int(memory_bytes * workers // data_bytes) - 1
    if tolerance < 0:
        raise InputError(
            f"one shard takes {-(-data_bytes // workers):,} bytes, but --memory allows {memory_bytes:,}: "
            f"raise it, or use at least {-(-data_bytes // memory_bytes):,} workers"
        )
    return tolerance


def _candidate(setting: RoundTime, mean_s: float) -> Candidate:
    return Candidate(setting.scheme, setting.tolerance, mean_s, setting.unfinished, setting.simulated)


def _while_it_helps(
    settings: Iterable[RoundTime], max_unfinished: float, slack: float | None
) -> list[Candidate]:
    """Each tolerance takes a simulation, so stop once a reliable one is hardly bettered by the next."""
    own: list[Candidate] = []
    for setting in settings:
        own.append(_candidate(setting, setting.mean))
        if slack is None or len(own) < 2:
            continue
        before, latest = own[-2:]
        is_level = before.unfinished <= max_unfinished and before.mean_s <= latest.mean_s * (1 + slack)
        if is_level or len(own) > _MOST_TOLERANCES:
            break
    return own


def _worth_trying(scheme: str, workers: int, faults: Faults, max_unfinished: float, ceiling: int) -> int:
    """Well past the first tolerance that is reliable enough: later layers are almost never reached."""
    reliable = next(
        (s for s in range(ceiling) if RoundTime(scheme, workers, s, faults).unfinished <= max_unfinished),
        ceiling,
    )
    return 0 if scheme == "uncoded" else min(ceiling, max(_MOST_TOLERANCES, reliable + 8))


def _choose(candidates: list[Candidate], max_unfinished: float, slack: float) -> tuple[Candidate, str]:
    reliable = [one for one in candidates if one.unfinished <= max_unfinished]
    target = f"at most {100 * max_unfinished:g}% of rounds unfinished"
    if not reliable:
        closest = min(candidates, key=lambda one: (round(one.unfinished, 12), one.mean_s, one.tolerance))
        return closest, f"nothing within the limits leaves {target}, and this comes closest"
    limit_s = min(one.mean_s for one in reliable) * (1 + slack)
    near = [one for one in reliable if one.mean_s <= limit_s]
    return (
        min(near, key=lambda one: (one.tolerance, one.mean_s)),
        f"the least storage that leaves {target} and is within {100 * slack:g}% of the best mean",
    )
