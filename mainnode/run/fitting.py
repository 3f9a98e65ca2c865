"""Fits a model to spooled data on a running server. Knows nothing of files or of the terminal."""

import time
from dataclasses import dataclass

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.kernel import Kernel, theta_shape
from nestcore.messages import Problem
from nestcore.schemes import make_scheme

from ..cluster.coordinator import Announce, Job
from ..loading.spool import Dataset
from ..observer import Observer
from ..optimisers.descent import State, descend
from ..optimisers.lbfgs import minimise
from ..optimisers.objective import Objective, Point
from ..serving.server import Server
from ..settings import Settings


@dataclass(frozen=True)
class Position:
    """How far a fit has got."""

    state: State
    rounds: int = 0
    retries: int = 0
    round_time_s: float = 0.0

    @classmethod
    def at_zero(cls, dataset: Dataset) -> "Position":
        return cls(State(np.zeros(theta_shape(dataset.features, dataset.classes)).ravel()))


@dataclass(frozen=True)
class Fit:
    coef: Floats
    """One row per output, as in scikit-learn."""
    intercept: Floats
    log_loss: float
    objective: float
    converged: bool
    reason: str
    position: Position


def fit(
    server: Server,
    dataset: Dataset,
    settings: Settings,
    observers: list[Observer],
    start: Position | Floats | None = None,
) -> Fit:
    """Goes on from a position, or starts from a θ, by default zero."""
    objective = Objective(dataset.moments, dataset.classes, settings)
    if isinstance(start, np.ndarray):
        start = Position(State(objective.variables(start)))
    position = start or Position.at_zero(dataset)
    rounds, retries, round_time_s = position.rounds, position.retries, position.round_time_s

    def announce(announcement: Announce) -> None:
        for observer in observers:
            observer.announced(announcement)

    def waiting() -> None:
        for observer in observers:
            observer.waiting()

    def evaluate(z: Floats) -> Point:
        nonlocal rounds, retries, round_time_s
        theta = objective.theta(z)
        outcome = server.run_round(rounds + 1, theta, waiting)
        started_at = time.time() - outcome.latency_s
        rounds, retries, round_time_s = (
            rounds + 1,
            retries + outcome.retries,
            round_time_s + outcome.latency_s,
        )
        point = objective.point(z, theta, outcome.vector)
        for observer in observers:
            observer.round_ended(outcome, point, started_at)
        return point

    def save(state: State) -> None:
        nonlocal position
        position = Position(state, rounds, retries, round_time_s)
        for observer in observers:
            observer.advanced(position)

    scheme = make_scheme(settings.scheme, settings.workers, settings.tolerance, settings.seed)
    problem = Problem(dataset.features, dataset.classes)
    job = Job(scheme, dataset.chunks, problem, settings.wait_timeout, dataset.requires)
    optimise = minimise if settings.optimizer == "lbfgs" else descend
    with dataset.offered(server.data), server.running(job, announce):
        point = optimise(evaluate, objective.l1_weights, settings, position.state, save)
    save(position.state)
    return _conclude(point or _evaluate_here(dataset, objective, position.state.z), settings, position)


def _evaluate_here(dataset: Dataset, objective: Objective, z: Floats) -> Point:
    """The last update of gd has had no round. Only the summary needs its loss, so it is not given one."""
    theta = objective.theta(z)
    total = np.zeros(theta.size + 1)
    for batch in dataset.batches():
        total += Kernel([batch], dataset.classes).evaluate(theta)
    return objective.point(z, theta, total)


def _conclude(point: Point, settings: Settings, position: Position) -> Fit:
    coef, intercept = point.theta[:-1].T + 0.0, point.theta[-1].copy()  # adding zero turns −0.0 into 0.0
    if len(intercept) > 1:
        intercept -= intercept.mean()  # a common shift changes no probability; scikit-learn's sum to zero
    converged = 0 < settings.tol >= point.optimality
    gradient = f"the gradient is {point.optimality:.2g}"
    if converged:
        reason = f"{gradient}, within --tol {settings.tol:g}"
    elif point.log_loss > np.log(max(2, len(intercept))) * (1 + 1e-9) and settings.learning_rate:
        reason = (
            "the optimiser diverged: the loss ended above its start; lower --learning-rate, or leave it out"
        )
    elif not settings.tol:
        reason = f"--tol 0 ran all {settings.max_iter} iterations; {gradient}"
    elif position.state.iteration >= settings.max_iter:
        reason = (
            f"after {settings.max_iter} iterations {gradient}, above --tol {settings.tol:g}; raise --max-iter"
        )
    else:
        reason = f"{gradient}, and rounding keeps it from falling to --tol {settings.tol:g}"
    return Fit(coef, intercept, point.log_loss, point.objective, converged, reason, position)
