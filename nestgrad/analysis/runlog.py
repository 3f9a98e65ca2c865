"""Where the package still looks for `read_run`."""

from nestcore.records.run import read_run

__all__ = ["read_run"]
