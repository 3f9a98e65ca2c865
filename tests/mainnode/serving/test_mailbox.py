import numpy as np

from nestcore.messages import Assign, Shutdown, Terminate, Welcome
from nestgrad.mainnode.serving.mailbox import Mailbox


def left_after(*orders):
    mailbox = Mailbox()
    for order in orders:
        mailbox.put(order)
    return [mailbox.take() for _ in range(len(mailbox))]


def test_a_frozen_worker_is_owed_only_the_latest_round():
    orders = [order for k in range(1000) for order in (Assign(k, np.zeros(1)), Terminate(k, 1))]
    assert left_after(Welcome(), *orders) == [Welcome(), *orders[-2:]]


def test_a_retry_replaces_an_older_retry_but_never_theta():
    first, retry = Assign(1, np.zeros(1)), Assign(1, None, 2)
    assert left_after(first, Assign(1, None, 1), Terminate(1, 2), retry) == [first, Terminate(1, 2), retry]


def test_shutdown_does_not_queue_behind_a_round():
    assert left_after(Welcome(), Assign(1, np.zeros(1)), Shutdown()) == [Welcome(), Shutdown()]
