"""The main-node service: membership, rounds, optimisers, loading and checkpoints.

It is imported as `nestgrad.mainnode`, and its own modules import each other by relative names.
"""
