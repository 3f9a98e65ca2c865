"""The objective, and the optimisers that minimise it. Begin with loop.py."""

OPTIMIZERS = ("auto", "newton", "lbfgs", "gd", "nesterov")
"""The first three are one loop with different curvature, and the last two are in descent.py."""
