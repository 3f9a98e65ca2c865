"""Workers as the readers of a scan."""

import logging
from collections.abc import Callable, Iterator, Sequence

from nestcore.wire.data_codec import Parcel
from nestdata.formats.blocks import CutError
from nestdata.intake.desk import Desk, files_under
from nestdata.intake.readers import Progress

from .errands import Dispatcher, FaultError, NoReadersError

log = logging.getLogger(__name__)

BRIEF_PATIENCE_S = 5.0
"""How long the main node waits for a worker where it may read the data itself."""


class RemoteReaders:
    def __init__(
        self,
        dispatcher: Dispatcher,
        workers: int,
        patience_s: float | None,
        waiting: Callable[[], None],
        progress: Progress,
    ) -> None:
        """Without `patience_s` the user did not insist on workers."""
        self.desk = Desk(files_under(None))
        self._dispatcher, self._workers, self._waiting = dispatcher, workers, waiting
        self._patience_s, self._progress = patience_s, progress

    def pieces_to_keep(self, pieces: int) -> int:
        """A worker's share, and the two at its ends."""
        return pieces // self._workers + 2

    def run(self, brief: Parcel, errands: Sequence[Parcel]) -> Iterator[tuple[int, Parcel]]:
        # A trained model must not be lost for want of a worker to score it.
        may_step_in = brief["step"] == "score" or (brief["step"] == "check" and self._patience_s is None)
        patience_s = BRIEF_PATIENCE_S if may_step_in or self._patience_s is None else self._patience_s
        unanswered = set(range(len(errands)))
        shared = brief | {"keep": self.pieces_to_keep(len(errands))}
        self._progress.begin(brief)
        try:
            for index, answer in self._dispatcher.run(
                shared, errands, self._workers, patience_s, self._waiting
            ):
                unanswered.remove(index)
                self._progress.advance(answer.get("rows", 0), index)
                yield index, answer
        except FaultError as fault:
            if fault.kind == "cut":
                raise CutError("the data") from None
            raise
        except NoReadersError as error:
            if not may_step_in:
                raise
            log.warning("the main node reads the validation rows itself, since %s", error)
            for index in sorted(unanswered):
                yield index, self.desk.run(brief, errands[index])
