"""From the name of the training data to encoded rows: list, cut, profile, merge, encode.

`training.py` takes those steps in order. What reads rows is a pass over the pieces, which `executor.py` runs
on threads or on workers.
"""
