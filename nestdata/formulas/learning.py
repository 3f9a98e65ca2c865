"""From a formula to its design: surveys the training rows piece by piece, and fits the terms to the whole."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS
from nestcore.notes import option
from nestcore.wording import listed, quoted
from nestdata import limits
from nestdata.formulas.contrasts import Coding, codings
from nestdata.formulas.design import Design, FeatureBlock, cell_codes, cell_keys
from nestdata.formulas.expressions import Columns, evaluate
from nestdata.formulas.fitting import fit_variable
from nestdata.formulas.histogram import Histogram
from nestdata.formulas.terms import Factor, Formula, Term
from nestdata.formulas.variables import Category, Curve, Levels, Variable

_BATCHES_PER_MERGE = 16


@dataclass(frozen=True, eq=False)
class Survey:
    """What some rows show. Surveys merge to the same result in any order."""

    histograms: list[Histogram]
    combinations: list[NDArray[np.intp]]
    """For each interaction of text columns, the keys of the cells that occur."""
    lowest: Floats
    highest: Floats

    @classmethod
    def merged(cls, surveys: Iterable["Survey | None"]) -> "Survey | None":
        parts: list[Survey] = []
        for survey in filter(None, surveys):
            parts = [cls._sum(parts), survey] if len(parts) == _BATCHES_PER_MERGE else [*parts, survey]
        return cls._sum(parts) if parts else None

    @classmethod
    def _sum(cls, parts: Sequence["Survey"]) -> "Survey":
        return cls(
            [Histogram.merged(alike) for alike in zip(*(part.histograms for part in parts), strict=True)],
            [
                _distinct(np.concatenate(alike))
                for alike in zip(*(p.combinations for p in parts), strict=True)
            ],
            reduce(np.minimum, (part.lowest for part in parts)),
            reduce(np.maximum, (part.highest for part in parts)),
        )


def _distinct(keys: NDArray[np.intp]) -> NDArray[np.intp]:
    """Several times as fast as np.unique, which hashes."""
    keys = np.sort(keys.astype(np.int32))
    return keys[np.diff(keys, prepend=-1) > 0].astype(np.intp)


class Learner:
    """`texts` has the levels of the text columns, and `numbers` names the others."""

    def __init__(
        self,
        formula: Formula,
        numbers: Sequence[str],
        texts: Mapping[str, Levels],
        is_penalised: bool,
        classes: int = 0,
    ) -> None:
        if empty := sorted(formula.columns - {*numbers, *texts}):
            raise InputError(f"{option('formula')} uses {listed(empty)}, where no training row has a value")
        self._formula, self._numbers, self._is_penalised = formula, numbers, is_penalised
        self._most = min(limits.MAX_FEATURES, MAX_PARAMETERS // (classes if classes > 2 else 1) - 1)
        self._texts = {f: texts[str(f.argument)] for f in formula.factors if f.argument in texts}
        self._learning = [
            f for f in formula.factors if f not in self._texts and f.function not in (None, "I")
        ]
        self._codings = list(codings(formula, self._is_category, not is_penalised))
        texts_of = (tuple(f for f in coding.factors if f in self._texts) for coding in self._codings)
        self._interactions = list(dict.fromkeys(factors for factors in texts_of if len(factors) > 1))
        self._check_size({})

    def _is_category(self, factor: Factor) -> bool:
        return factor in self._texts or factor.function in ("C", "cut", "qcut")

    def _check_size(self, known: Mapping[Factor, Variable]) -> None:
        """Every combination of levels counts, whether or not it occurs."""
        sizes = {factor: len(levels.names) for factor, levels in self._texts.items()}
        sizes |= {f: len(v.levels.names) for f, v in known.items() if isinstance(v, Category)}
        widths = [math.prod(sizes.get(f) or f.size or 1 for f in coding.factors) for coding in self._codings]
        if sum(widths) > self._most:
            largest = _name(self._codings[widths.index(max(widths))].term)
            raise InputError(
                f"{option('formula')} would make up to {sum(widths):,} features, {max(widths):,} of them in "
                f"{quoted(largest)}, and the limit on coefficients allows {self._most:,}; "
                "use fewer terms or levels"
            )

    def fits(self, survey: Survey) -> bool:
        """Whether `survey` can have made this."""
        sizes = [math.prod(self._sizes(factors)) for factors in self._interactions]
        return (
            survey.lowest.shape == survey.highest.shape == (len(self._numbers),)
            and (len(survey.histograms), len(survey.combinations)) == (len(self._learning), len(sizes))
            and all(
                each.keys.shape == each.counts.shape == (each.keys.size or -1,) for each in survey.histograms
            )
            and all(
                keys.ndim == 1 and ((keys >= 0) & (keys < size)).all()
                for keys, size in zip(survey.combinations, sizes, strict=True)
            )
        )

    def survey(self, columns: Columns, weights: Floats | None) -> Survey | None:
        """Of rows without missing numbers. Those without weight take no part."""
        if weights is not None and not weights.all():
            if not weights.any():
                return None
            columns = {name: column[weights > 0] for name, column in columns.items()}
        keys = (
            cell_keys([columns[str(f.argument)] for f in factors], self._sizes(factors))
            for factors in self._interactions
        )
        return Survey(
            [Histogram.of(evaluate(factor.argument, columns, factor.name)) for factor in self._learning],
            list(map(_distinct, keys)),
            np.array([columns[name].min() for name in self._numbers], np.float64),
            np.array([columns[name].max() for name in self._numbers], np.float64),
        )

    def _sizes(self, factors: Term) -> list[int]:
        return [len(self._texts[factor].names) for factor in factors]

    def design(self, survey: Survey | None) -> Design:
        if not survey:
            raise InputError("every training row has the weight 0; weigh some of them")
        variables: dict[Factor, Variable] = {f: Curve(f.name, f.argument) for f in self._formula.factors}
        variables |= {f: Category(f.name, f.argument, levels) for f, levels in self._texts.items()}
        for factor, histogram in zip(self._learning, survey.histograms, strict=True):
            variables[factor] = fit_variable(factor, histogram, self._is_penalised)
        self._check_size(variables)
        occurring = dict(zip(self._interactions, survey.combinations, strict=True))
        blocks = [
            FeatureBlock(
                _name(coding.term),
                tuple(variables[factor] for factor in coding.factors),
                tuple(variables[factor] for factor in coding.factors if factor in coding.contrasts),
                self._cells(coding, variables, occurring),
            )
            for coding in self._codings
        ]
        ends = zip(survey.lowest.tolist(), survey.highest.tolist(), strict=True)
        return Design(
            self._formula.text,
            [block for block in blocks if block.width],
            [Curve(offset.name, offset.argument) for offset in self._formula.offsets],
            not self._is_penalised,
            dict(zip(self._numbers, ends, strict=True)),
        )

    def _cells(
        self, coding: Coding, variables: Mapping[Factor, Variable], occurring: Mapping[Term, NDArray[np.intp]]
    ) -> NDArray[np.intp]:
        """The combinations of text levels that occur, with every level of the other categories."""
        levels = {f: v.levels for f in coding.factors if isinstance(v := variables[f], Category)}
        texts = tuple(factor for factor in levels if factor in self._texts)
        codes, count = dict[Factor, NDArray[np.intp]](), 1
        if texts in occurring:
            codes = dict(zip(texts, cell_codes(occurring[texts], self._sizes(texts)), strict=True))
            count = len(occurring[texts])
        for factor in [factor for factor in levels if factor not in codes]:
            size = len(levels[factor].names)
            codes = {known: np.tile(column, size) for known, column in codes.items()}
            codes[factor], count = np.arange(size).repeat(count), count * size
        if not levels:
            return np.zeros(1, np.intp)
        is_kept = np.ones(count, np.bool_)
        for factor in coding.contrasts:
            is_kept &= codes[factor] != levels[factor].reference
        keys = cell_keys([codes[f] for f in levels], [len(each.names) for each in levels.values()])
        return np.sort(keys[is_kept])


def _name(term: Term) -> str:
    return ":".join(factor.name for factor in term)
