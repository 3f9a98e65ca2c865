"""Nested gradient codes (Maßny, Hofmeister, Egger, Bitar and Wachter-Zeh)."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from nestcore.schemes.ring import Combination, IllConditionedError, RingScheme, Selection, Weights

if TYPE_CHECKING:
    from nestcore.batch import Floats


class Nested(RingScheme):
    """Stop at the smallest layer σ at which n−σ workers have finished σ+1 tasks."""

    summary = "codes of growing depth; a round pays only for the stragglers that it meets"

    def __init__(self, workers: int, tolerance: int, seed: int = 0) -> None:
        from nestcore.schemes.codes import ComponentCode  # the command line lists schemes before NumPy loads

        super().__init__(workers, tolerance, seed)
        self.codes = [ComponentCode(workers, layer, seed) for layer in range(self.depth)]
        self._layers = range(0 if self.signals else self.tolerance, self.depth)
        # Small clusters see the same few straggler patterns again and again.
        self._weights = lru_cache(maxsize=512)(self._solve)

    def coefficients(self, slot: int) -> tuple["Floats", ...]:
        return tuple(code.rows[slot] for code in self.codes)

    def plan(self, done: Sequence[int]) -> Selection | None:
        slowest_first = sorted(done)
        for layer in self._layers:
            if slowest_first[layer] > layer:
                return Selection(
                    {slot: layer + 1 for slot, count in enumerate(done) if count > layer}, layer + 1
                )
        return None

    def decode(self, combinations: Collection[Combination]) -> Weights | None:
        ill_conditioned = False
        for layer in self._layers:
            if len(combinations) < self.workers - layer:
                continue
            responders = frozenset(slot for slot, tasks in combinations if tasks == layer + 1)
            if len(responders) >= self.workers - layer:
                if weights := self._weights(layer, responders):
                    return weights
                ill_conditioned = True
        if ill_conditioned:
            raise IllConditionedError
        return None

    def _solve(self, layer: int, responders: frozenset[int]) -> Weights | None:
        vector = self.codes[layer].decoding_vector(responders)
        if vector is None:
            return None
        return {(slot, layer + 1): float(vector[slot]) for slot in sorted(responders)}
