"""What the main node says, put for someone who calls it from Python."""

import contextlib
import re
import sys
from collections.abc import Iterator

from nestcore.errors import NestgradError
from nestgrad.mainnode.cluster.round import Outcome
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point

_RENAMED = {"optimizer": "solver", "seed": "random_state", "folds": "cv"}


def parameter_names(message: str) -> str:
    """The main node words its messages for the command line."""
    return re.sub(r"(?<![\w'-])--(\w[\w-]*)", lambda flag: _parameter(flag[1]), message)


def _parameter(flag: str) -> str:
    return _RENAMED.get(flag, flag.replace("-", "_"))


@contextlib.contextmanager
def in_parameter_names() -> Iterator[None]:
    try:
        yield
    except NestgradError as error:
        error.args = (parameter_names(str(error)),)
        raise error.with_traceback(None) from None


class Narrator(Observer):
    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        time = f"{1e3 * outcome.latency_s:.1f} ms"
        print(
            f"round {outcome.round}: objective {point.objective:.8g}, {time}, layer {outcome.layer}",
            file=sys.stderr,
        )
