"""Solvers for matrices that the main node holds. They know nothing of rows or rounds."""
