import threading

import pytest

from nestgrad.mainnode.statistics.lockstep import Lockstep
from tests.support import wait_until


def in_lockstep(optimisers, serve):
    return Lockstep(len(optimisers), serve).run(lambda index, ask: optimisers[index](ask))


def counting_down(start):
    def optimise(ask):
        value = start
        while value:
            value = ask(value, None)
        return start

    return optimise


def test_every_round_has_the_requests_of_all_that_are_unfinished():
    rounds = []

    def serve(requests):
        rounds.append({index: value for index, (value, _) in requests.items()})
        return {index: value - 1 for index, value in rounds[-1].items()}

    assert in_lockstep([counting_down(start) for start in (1, 3, 0, 2)], serve) == [1, 3, 0, 2]
    assert rounds == [{0: 1, 1: 3, 3: 2}, {1: 2, 3: 1}, {1: 1}]


@pytest.mark.parametrize("failing", ["an optimiser", "the round"])
def test_a_failure_reaches_the_caller_and_leaves_no_thread(failing):
    def fail(_):
        raise KeyError(failing)

    optimisers = [counting_down(2), fail if failing == "an optimiser" else counting_down(1)]
    with pytest.raises(KeyError, match=failing):
        in_lockstep(optimisers, fail if failing == "the round" else None)
    wait_until(lambda: all(thread.name != "nestgrad-fold" for thread in threading.enumerate()))
