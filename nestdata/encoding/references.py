"""Reference levels. A text column's levels add up to the intercept, so without a penalty one of them is
redundant. Training keeps a coefficient for each, and afterwards they are stated relative to the reference.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.notes import option
from nestcore.wording import quoted
from nestdata.encoding.column import Column
from nestdata.encoding.features import Encoding, TableEncoding


@dataclass(frozen=True)
class References:
    groups: list[list[int]] = field(default_factory=list)
    """For each column with a list of levels, the features of those that have weight, the reference first."""
    weightless: list[int] = field(default_factory=list)
    """The features of the other levels, of which a fit knows as little as of unseen ones."""
    moved: dict[str, int] = field(default_factory=dict)
    """The reference of each column whose usual one has no weight."""

    @classmethod
    def of(cls, encoding: Encoding | None, means: Floats) -> "References":
        """`means` are the features' weighted means. A formula has taken its references out already."""
        found = cls()
        for column, span in encoding.inputs.text_spans if encoding and not encoding.inputs.design else ():
            if column.levels:
                has_weight = means[span.start : span.stop] > 0
                if (code := _weighted_reference(column, has_weight.tolist())) != column.reference_code:
                    found.moved[column.name] = code
                others = (span.start + np.flatnonzero(has_weight)).tolist()
                others.remove(span[code])
                found.groups.append([span[code], *others])
                found.weightless.extend((span.start + np.flatnonzero(~has_weight)).tolist())
        return found

    def relative(self, theta: Floats, has_intercept: bool) -> Floats:
        """A θ that predicts the same for the training rows, with 0 for each reference.

        Without an intercept the first text column takes its place, and keeps all its levels, as in R.
        """
        if not self.groups:
            return theta
        theta = theta.copy()
        theta[self.weightless] = 0.0
        absorbing, groups = ([-1], self.groups) if has_intercept else (self.groups[0], self.groups[1:])
        for group in groups:
            reference = theta[group[0]].copy()
            theta[group] -= reference
            theta[absorbing] += reference
        return theta

    def noted_in(self, table: TableEncoding) -> TableEncoding:
        """So that it predicts an unseen level as the reference."""
        if not table.text_spans:
            return table
        columns = [replace(c, reference=self.moved.get(c.name, c.reference)) for c in table.columns]
        return replace(table, columns=columns, has_references=True)


def _weighted_reference(column: Column, has_weight: list[bool]) -> int:
    assert column.levels
    if has_weight[column.reference_code]:
        return column.reference_code
    if column.reference is not None:
        raise InputError(
            f"{option('reference')}: every row with the level {quoted(column.levels[column.reference])} in "
            f"column {quoted(column.name)} has the weight 0; choose another level"
        )
    return next((code for code in column.declared_order if has_weight[code] and column.levels[code]), 0)
