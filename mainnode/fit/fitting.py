"""Fits models to a dataset on a running server. Knows nothing of files or of the terminal."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import UnsupportedError
from nestcore.losses.families import needed_abilities
from nestcore.messages import GRADIENT, Assign, Problem, Query
from nestcore.queries import needed_for
from nestcore.schemes import make_scheme
from nestcore.wording import joined

from ..cluster.instructions import Announce
from ..cluster.job_spec import JobSpec
from ..cluster.round import DecodedRound
from ..loading.dataset import Dataset
from ..observer import Observer
from ..optimisers.choice import KINDS, choose
from ..optimisers.objective import Objective, Point, Rows
from ..optimisers.solving import Solution
from ..optimisers.state import State
from ..position import Position
from ..serving.server import Server
from ..settings import Settings
from .referee import LocalSums, Referee
from .verified_fit import solve_verified

_FOR_NEWTON = ("centred", "hessian", "sampled_hessian", "diagonal", "product")


@dataclass(frozen=True, eq=False)
class JobFit(Solution):
    position: Position


class OpenJob:
    """Workers hold the rows, and rounds are numbered on, through any number of fits and other queries."""

    def __init__(
        self,
        server: Server,
        dataset: Dataset,
        problem: Problem,
        observers: list[Observer],
        position: Position,
        settings: Settings,
    ) -> None:
        self._server, self.dataset, self.problem, self._observers = server, dataset, problem, observers
        self.position = position
        self._settings, self._number = settings, position.rounds
        self._sums = LocalSums(problem, dataset.read, self._waiting)
        self._referee = Referee(self._sums, dataset.rows, server.expel)
        # A resumed job verifies its verdict anew, but keeps the scores of its tuning.
        self._verified_before = position.verified if position.arrays else 1.0
        self._wrong_before = position.wrong_workers
        if not settings.verifies:
            self.position = replace(position, verified=0.0)
        self._cause_without_rounds = "the tuning was done before this run was resumed"
        self._unreported: tuple[DecodedRound, float] | None = None
        nothing = np.zeros((0, 0))
        self._point = Point(nothing, nothing, math.nan, math.nan, math.nan, math.nan, nothing)

    def fit(
        self,
        settings: Settings,
        start: Solution | State | Floats | None = None,
        names: Sequence[str] | None = None,
    ) -> JobFit:
        """See `solve`. `names` are those of the features, for warnings."""
        solution = solve_verified(
            self._round,
            replace(self.problem, options={**self.problem.options, **self.position.parameters}),
            self.dataset.moments,
            settings,
            start,
            save=lambda state: self._advance(state=state),
            seen=self._report,
            names=names,
            ask_here=self._sum_here,
        )
        self._advance()
        return JobFit(**vars(solution), position=self.position)

    def ask(
        self,
        theta: Floats,
        query: Query = GRADIENT,
        objective: float | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Floats:
        """One round. Observers are told the latest point of a fit, or else this objective."""
        try:
            answer = self._round(theta, query, parameters)
        except UnsupportedError:
            if not needed_for(self.problem, query):
                raise
            answer = self._sum_here(theta, query)  # a worker of 183e760 would sum another curvature
        if objective is None:
            self._report(self._point)
        else:
            self._report(replace(self._point, objective=objective, optimality=math.nan))
        return answer

    def keep(self, stage: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        """Have these stored with this checkpoint and with later ones."""
        self._advance(stage=stage, arrays=arrays)

    def set_parameters(self, parameters: Mapping[str, float]) -> None:
        self.position = replace(self.position, parameters=parameters)

    @property
    def verification_warnings(self) -> list[str]:
        position, warnings = self.position, []
        if wrong := position.wrong_workers:
            names = joined(list(dict.fromkeys(wrong))[:8], len(set(wrong)))
            warnings.append(f"{names} returned wrong sums, and had to be expelled")
        if self._settings.verify != "off" and position.verified < 1:
            cause = self._referee.causes or self._cause_without_rounds
            cause = cause if self._settings.verifies else "at tolerance 0 no row has a second holder"
            share = f"{math.ceil(1000 * (1 - position.verified) - 1e-9) / 10:g}%"
            warnings.append(f"the final sums over {share} of the rows are not verified: {cause}")
        return warnings

    def _advance(self, **changes: Any) -> None:
        self.position = replace(self.position, **changes)
        for observer in self._observers:
            observer.advanced(self.position)

    def _waiting(self) -> None:
        for observer in self._observers:
            observer.waiting()

    def _round(self, theta: Floats, query: Query, parameters: Mapping[str, float] | None = None) -> Floats:
        if parameters := parameters or self.position.parameters:
            query = replace(query, options={**query.options, "parameters": dict(parameters)})
        settings, referee, is_final = self._settings, self._referee, query.verified and not query.interim
        # Whatever restarts a wrong worker may well bring the fault back with it.
        verified = settings.verifies and (
            query.verified or settings.verify == "every" or bool(referee.wrong_workers)
        )
        query = query if verified == query.verified else replace(query, verified=verified)
        outcome = self._server.run_round(self._number + 1, theta, self._waiting, query)
        self._number += 1
        started_at = time.time() - outcome.latency_s
        if verified:
            outcome = referee.settle(outcome, counts=is_final)
            wrong = (*self._wrong_before, *referee.wrong_workers)
            self.position = replace(self.position, wrong_workers=wrong)
        if is_final:
            share = min(self._verified_before, referee.confirmed) if verified else 0.0
            self.position = replace(self.position, verified=share)
        self._unreported = outcome, started_at
        return outcome.vector

    def _report(self, point: Point) -> None:
        self._point = point
        if not self._unreported:  # the main node did the sum itself
            return
        (outcome, started_at), self._unreported, before = self._unreported, None, self.position
        retries, round_time_s = before.retries + outcome.retries, before.round_time_s + outcome.latency_s
        self.position = replace(before, rounds=outcome.round, retries=retries, round_time_s=round_time_s)
        for observer in self._observers:
            observer.round_ended(outcome, point, started_at)

    def _sum_here(self, theta: Floats, query: Query) -> Floats:
        self._cause_without_rounds = "the main node summed them itself, as a worker is of an earlier release"
        return self._sums.over(self.dataset.chunks, [Assign(0, theta, query=query)])[0]


@contextlib.contextmanager
def open_job(
    server: Server,
    dataset: Dataset,
    settings: Settings,
    observers: list[Observer],
    position: Position | None = None,
    requires: Collection[str] = (),
    largest_answer: int = 0,
) -> Iterator[OpenJob]:
    """The last two arguments are for queries of the caller's own, and are those of `JobSpec`."""

    def announce(announcement: Announce) -> None:
        for observer in observers:
            observer.announced(announcement)

    family = settings.make_family()
    problem = family.problem(dataset.features, dataset.classes)
    needed = {*requires, *dataset.requires, *needed_abilities(family)}
    if settings.optimizer == "newton":
        needed.update(f"query:{kind}" for kind in _FOR_NEWTON)
    objective = Objective(Rows(lambda theta, query: theta, problem, dataset.moments), settings)
    curvature = choose([kind(objective) for kind in KINDS], settings.optimizer, settings.max_iter, False)
    largest_answer = max(largest_answer, curvature.query(1.0).size)
    del objective, curvature  # which are large for a wide model
    scheme = make_scheme(settings.scheme, settings.workers, settings.tolerance, settings.seed)
    job = JobSpec(scheme, dataset.chunks, problem, settings.wait_timeout, frozenset(needed), largest_answer)
    with dataset.offered(server.data), server.running(job, announce):
        yield OpenJob(server, dataset, problem, observers, position or Position(), settings)


def fit(
    server: Server,
    dataset: Dataset,
    settings: Settings,
    observers: list[Observer],
    start: Position | Floats | None = None,
    names: Sequence[str] | None = None,
) -> JobFit:
    """A job of one fit, which goes on from a position, or starts from a θ."""
    position = start if isinstance(start, Position) else None
    with open_job(server, dataset, settings, observers, position) as job:
        return job.fit(settings, start.state if isinstance(start, Position) else start, names)
