"""The files of a run, each written and read in one place.

`files` has their names and format versions. `summary`, `rounds`, `audit` and `faults` each hold one file's
records, and `run` reads a whole folder.
"""
