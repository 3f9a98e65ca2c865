"""The optimum in 120-digit arithmetic, by a plain Newton's method that shares no code with the product."""

import decimal
from decimal import Decimal

import numpy as np

exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
_CONTEXT = decimal.Context(prec=120, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
_SHORT = decimal.Context(prec=70, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


class Precise:
    def __init__(self, X, y, weights=None, C=1.0, l1_ratio=0.0, fit_intercept=True):
        self.design = exact(np.column_stack([X, np.full(len(X), float(fit_intercept))]))
        self.labels, self.classes = y, y.max() + 1
        self.outputs = 1 if self.classes == 2 else self.classes
        weights = np.ones(len(y)) if weights is None else weights
        penalised = np.repeat(np.arange(X.shape[1] + 1) < X.shape[1], self.outputs)
        with decimal.localcontext(_CONTEXT):
            self.weights = exact(weights) / exact(weights).sum()
            strength = exact(penalised / C) / exact(weights).sum()
            self.l1, self.l2 = strength * Decimal(l1_ratio), strength * Decimal(1 - l1_ratio)

    def objective(self, theta):
        with decimal.localcontext(_CONTEXT):
            return float(self._evaluate(exact(theta).ravel())[0])

    def minimum(self, start):
        """None if the classes are separated. The problem is convex, so any start leads to the same."""
        with decimal.localcontext(_CONTEXT):
            theta = exact(start).ravel()
            value, probabilities = self._evaluate(theta)
            for _ in range(400):
                step, decrease = self._step(theta, probabilities)
                if decrease < Decimal("1e-45"):
                    scores = self.design @ step.reshape(-1, self.outputs)
                    curved = probabilities[:, -self.outputs :] * (1 - probabilities[:, -self.outputs :]) > 0
                    spread = (
                        scores - scores[np.arange(len(scores)), self.labels][:, None]
                        if self.outputs > 1
                        else scores
                    )
                    runs_away = abs(spread[curved]).max(initial=0) > 0.1 and not (
                        self.l1.any() or self.l2.any()
                    )
                    return None if runs_away else float(value)
                theta, value, probabilities = self._search(theta, step, value)
        raise AssertionError("the reference did not converge")

    def _evaluate(self, theta):
        scores = self.design @ theta.reshape(-1, self.outputs)
        if self.outputs == 1:
            scores = np.hstack([scores * 0, scores])
        scores = scores - scores.max(axis=1, keepdims=True)
        odds = np.vectorize(lambda score: _SHORT.exp(score) if score > -200 else Decimal(0), [object])(scores)
        totals = odds.sum(axis=1)
        losses = np.vectorize(_SHORT.ln, [object])(totals) - scores[np.arange(len(scores)), self.labels]
        return self.weights @ losses + self.l1 @ abs(theta) + self.l2 @ theta**2 / 2, odds / totals[:, None]

    def _step(self, theta, probabilities):
        count = self.outputs
        shares = probabilities[:, -count:]
        residuals = shares - (self.labels[:, None] == np.arange(self.classes))[:, -count:].astype(int)
        gradient = (self.design.T @ (residuals * self.weights[:, None])).ravel() + self.l2 * theta
        hessian = np.diag(self.l2)
        for one in range(count):
            for other in range(count):
                curvatures = self.weights * shares[:, one] * (int(one == other) - shares[:, other])
                hessian[one::count, other::count] += (self.design.T * curvatures) @ self.design
        signs, free = np.sign(theta.astype(float)).astype(int), (theta != 0) | (self.l1 == 0)
        step, decrease = _solve(hessian, gradient + self.l1 * signs, free)
        excess = np.where(free, 0, abs(gradient) - self.l1)
        if decrease < Decimal("1e-45") and excess.max() > Decimal("1e-20") * self.l1.max():
            entering = excess.argmax()
            free[entering], signs[entering] = True, -1 if gradient[entering] > 0 else 1
            step, decrease = _solve(hessian, gradient + self.l1 * signs, free)
        return step, decrease

    def _search(self, theta, step, value):
        stops = [
            -at / by if pull and at * by < 0 else None
            for at, by, pull in zip(theta, step, self.l1, strict=True)
        ]
        longest = min([Decimal(8), *(stop for stop in stops if stop is not None)])

        def at(length):
            moved = np.where([stop == length for stop in stops], Decimal(0), theta + length * step)
            return moved, *self._evaluate(moved)

        length = min(Decimal(1), longest)
        best = at(length)
        while best[1] > value + Decimal("1e-65"):
            best = at(length := length / 4)
        while length < longest and (further := at(length := min(2 * length, longest)))[1] < best[1]:
            best = further
        return best


def _solve(hessian, gradient, free):
    """Gaussian elimination, with a trace of damping for the directions that change nothing."""
    rows = np.column_stack([hessian[np.ix_(free, free)], -gradient[free]])
    for index in range(len(rows)):
        rows[index, index] += rows[index, index] * Decimal("1e-60") + Decimal("1e-95")
    for index in range(len(rows)):
        pivot = rows[index] / rows[index, index]
        rows -= np.outer(rows[:, index], pivot)
        rows[index] = pivot
    step = gradient * 0
    step[free] = rows[:, -1]
    return step, -(gradient @ step)
