"""No coding at all, as a baseline."""

from nestcore.schemes.fixed import Fixed


class Uncoded(Fixed):
    """B₀ is the identity, so this is the fixed code at tolerance 0."""

    summary = "no copies; every round waits for every worker"
    redundant = False
