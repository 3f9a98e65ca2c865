"""The objective, and the optimisers that minimise it. A new optimiser is one file and one line here."""

OPTIMIZERS = {
    "auto": "auto:minimise",
    "newton": "newton:minimise",
    "lbfgs": "lbfgs:minimise",
    "gd": "descent:descend",
    "nesterov": "descent:descend",
}
"""By module and function, so that the command line can list the names without importing NumPy."""
