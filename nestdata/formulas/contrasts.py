"""Which levels get a feature, so that no feature is a sum of others. The result is that of statsmodels.

A term with the categories a and b spans four spaces: the constant, the contrasts of a, those of b, and their
products. It keeps those that no earlier term spans. Two that differ in one category are then joined, by
giving that category all of its levels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

from nestdata.formulas.terms import Factor, Formula, Term


@dataclass(frozen=True)
class Coding:
    term: Term
    factors: Term
    contrasts: frozenset[Factor]


def codings(
    formula: Formula, is_category: Callable[[Factor], bool], has_references: bool
) -> Iterator[Coding]:
    """Terms of categories come first. The others follow in groups that have the same numeric factors."""
    groups: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in formula.terms:
        groups.setdefault(frozenset(f for f in term if not is_category(f)), []).append(term)
    for curves, terms in groups.items():
        spanned = {frozenset[Factor]()} if formula.has_intercept and not curves else set()
        for term in sorted(terms, key=len):
            if not has_references:
                yield Coding(term, term, frozenset())
                continue
            categories = [factor for factor in term if factor not in curves]
            subsets = (s for size in range(len(categories) + 1) for s in combinations(categories, size))
            new = [subset for subset in map(frozenset, subsets) if subset not in spanned]
            spanned.update(new)
            for contrasts, whole in _joined(new):
                used = curves | contrasts | whole
                yield Coding(term, tuple(factor for factor in term if factor in used), contrasts)


def _joined(spaces: list[frozenset[Factor]]) -> list[tuple[frozenset[Factor], frozenset[Factor]]]:
    """Each as its categories with contrasts, and those with all levels."""
    parts, at = [(space, frozenset[Factor]()) for space in spaces], 0
    while at < len(parts):
        contrasts, whole = parts[at]
        for later, (more, also_whole) in enumerate(parts[at + 1 :], at + 1):
            if also_whole == whole and more > contrasts and len(more) == len(contrasts) + 1:
                parts[later] = contrasts, whole | (more - contrasts)
                del parts[at]
                at = 0
                break
        else:
            at += 1
    return parts
