"""The one loop behind `auto`, `newton` and `lbfgs`.

Newton's method is this loop with the full Hessian, measured often. L-BFGS is this loop with the diagonal.
"""

import math
from dataclasses import replace
from functools import partial

from nestcore.batch import Floats
from nestcore.errors import UnsupportedError
from nestcore.messages import GRADIENT, Query

from ..settings import Settings
from . import separation
from .choice import FIRST_EFFORT, KINDS, choose, renewal
from .curvature import Curvature, Step
from .diagonal import Diagonal
from .line_search import Landing, advanced, search
from .objective import DivergedError, Objective, Point, overflow
from .state import LoopState, Measurement, Pair, Plateau, Save, State, Sums
from .verdict import MOST_STALLS, Ending, Evidence, Goal, OptimiserResult, verdict

_FEWEST_PAIRS, _MOST_PAIRS, _HISTORY_NUMBERS = 5, 50, 1_500_000
"""A long memory saves rounds, and costs the main node little as long as the model is small."""
_QUASI_NEWTON_STALLS = 15
"""Its steps gain unevenly, so it gets more patience than Newton's method."""


class Loop:
    def __init__(self, objective: Objective, settings: Settings, state: State, save: Save = lambda _: None):
        self._objective, self._settings, self._save = objective, settings, save
        self._iteration, self._pairs = state.iteration, state.pairs
        self._progress, self._plateau = state.progress, state.plateau
        self._point = objective.recall(objective.start(state), state.sums, state.mixing)
        self._kinds = {kind.name: kind(objective, state.mixing) for kind in KINDS}
        self._curvature: Curvature = self._kinds["diagonal"] if state.sums else Diagonal(objective)
        if state.measurement:
            self._curvature = self._kinds[state.measurement.kind]
            self._curvature.adopt(state.measurement)

    def run(self) -> OptimiserResult:
        while True:
            try:
                # 1. Choose the kind of curvature, and have it measured if it is new.
                self._choose_curvature()
                # 2. Find the step, and near the optimum a bound on the gap.
                step = self._step()
                # 3. Stop if that settles the matter.
                if result := self._result(step):
                    return result
                # 4. Go along the step, and measure the curvature there or learn from the gradient.
                self._advance(step)
            except UnsupportedError:
                self._fall_back()

    def judge(self) -> OptimiserResult:
        """Whether this very point, which another optimiser has reached, is at the optimum."""
        self._progress = LoopState(proving=True)
        self._choose_curvature()
        for _ in range(MOST_STALLS):
            if (step := self._step()).gap <= self._goal.gap or not self._sharpen():
                break
        suspect = separation.suspect(self._objective, self._point, step)
        return self._result(step, is_last=True) or OptimiserResult(
            self._point, Ending.UNCONFIRMED, runaway=suspect
        )

    @property
    def _goal(self) -> Goal:
        return Goal.of(self._objective, self._settings, self._point)

    @property
    def _is_newton(self) -> bool:
        return self._curvature.exact or self._progress.proving or self._settings.optimizer == "newton"

    def _choose_curvature(self) -> None:
        tol, optimizer = self._settings.tol, self._settings.optimizer
        is_spent = self._point.optimality <= tol or self._progress.stalls >= _QUASI_NEWTON_STALLS
        if tol and is_spent and not self._is_newton:
            self._progress, self._pairs = LoopState(proving=True), ()
        self._objective.may_sum_here = proving = self._progress.proving
        best = choose(list(self._kinds.values()), optimizer, self._iteration, proving)
        if best is not self._curvature:
            self._curvature = best
            self._evaluate_here(best.query(1.0 if self._iteration or proving else FIRST_EFFORT))
            self._keep()
            self._choose_curvature()  # since the point may turn out to need nothing but its proof

    def _fall_back(self) -> None:
        """A worker of an earlier release cannot answer this kind's query, so a simpler kind has to do."""
        if self._curvature.is_refused or isinstance(self._curvature, Diagonal):
            raise
        self._curvature.is_refused, self._curvature = True, Diagonal(self._objective)

    def _step(self) -> Step:
        if self._is_newton:
            return self._curvature.newton_step(self._point, self._pairs, self._goal)
        return self._curvature.step(self._point, self._pairs)

    def _result(self, step: Step, is_last: bool = False) -> OptimiserResult | None:
        objective, point, goal, exact = self._objective, self._point, self._goal, self._curvature.exact
        if goal.gradient and separation.is_worth_probing(objective, point, self._progress.probed_loss):
            self._progress = replace(self._progress, probed_loss=point.log_loss)
            if complete := separation.complete(objective, point):
                return complete
        is_precise = is_last or not exact or goal.is_precise(step.decrease, step.move)
        stalls, may_go_on = self._progress.stalls * self._is_newton, self._iteration < self._settings.max_iter
        ending = verdict(Evidence(point.optimality, step.gap, is_precise, stalls, may_go_on or is_last), goal)
        result = ending and OptimiserResult(point, ending, step.gap)
        return result and separation.review(objective, result, step, self._plateau, exact)

    def _advance(self, step: Step) -> None:
        objective, start, curvature = self._objective, self._point, self._curvature
        rate = self._settings.learning_rate if self._settings.optimizer == "newton" else None
        query = renewal(curvature, start, step, self._progress, self._goal, self._is_newton, bool(rate))
        evaluate = partial(objective.evaluate, query=query, mixing=curvature.next_mixing)
        self._plateau = separation.still_on(objective, self._plateau, start)
        may_leap = self._is_newton and not self._plateau
        if rate:
            landing: Landing | None = Landing(*evaluate(start.x + rate * step.direction), 1.0, 0.0)
            if landing and math.isinf(landing.point.objective):
                raise DivergedError("the loss overflowed")
        elif may_leap and (landing := separation.leap(objective, start, step, evaluate)):
            self._plateau = Plateau(start.x, start.objective)
        else:
            landing = search(objective, start, step, evaluate, self._progress.length)
        self._progress = advanced(self._progress, objective, start, step, landing, self._is_newton)
        if rate:  # whose steps are meant to be slow
            self._progress = replace(self._progress, stalls=0)
        if landing:
            most = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _HISTORY_NUMBERS // objective.size))
            pair = Pair(landing.point.x - start.x, landing.point.loss_gradient - start.loss_gradient)
            self._pairs = () if curvature.exact and query is not GRADIENT else (*self._pairs, pair)[-most:]
            self._arrive(query, landing.point, landing.sums)
        elif not self._sharpen():
            self._progress = replace(self._progress, stalls=max(MOST_STALLS, _QUASI_NEWTON_STALLS))
        self._iteration += 1
        self._keep()

    def _sharpen(self) -> bool:
        """Forgets the pairs and measures all rows here, unless that would change nothing."""
        curvature, query = self._curvature, self._curvature.query(math.inf)
        is_fresh = not curvature.measurement or not (self._progress.age or curvature.would_gain_by(query))
        if is_fresh and self._settings.tol and not self._pairs:
            return False
        self._evaluate_here(query)
        return True

    def _evaluate_here(self, query: Query) -> None:
        point, sums = self._objective.evaluate(self._point.x, query, self._curvature.next_mixing)
        if math.isinf(point.objective):
            raise overflow(self._iteration)
        self._pairs = ()
        self._arrive(query, point, sums)

    def _arrive(self, query: Query, point: Point, sums: Floats) -> None:
        self._point, name, share = point, self._curvature.name, query.options.get("sample", 1.0)
        if query is not GRADIENT:
            self._curvature.adopt(Measurement(name, sums, point.x, point.objective, share))
            self._progress = replace(self._progress, age=0)

    def _keep(self) -> None:
        point, memory = self._point, (self._curvature.measurement, self._pairs, self._progress, self._plateau)
        sums = Sums(point.log_loss, point.loss_gradient)
        self._save(State(self._iteration, point.x, point.mixing, sums, *memory))
