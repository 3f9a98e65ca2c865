"""What waits to be written to one worker. Bounded, so a frozen worker costs no memory and no time."""

from collections import deque

from nestcore.messages import (
    Assign,
    Grant,
    Hold,
    Keepalive,
    Order,
    Requeue,
    Shutdown,
    Standby,
    Terminate,
    Welcome,
)


class Mailbox:
    """Holds at most one Welcome, Grant, Hold and Keepalive, and the orders of one round."""

    def __init__(self) -> None:
        self._orders: deque[Order] = deque()

    def __len__(self) -> int:
        return len(self._orders)

    def put(self, order: Order) -> None:
        if self._orders and not isinstance(order, Terminate | Requeue):
            self._orders = deque(older for older in self._orders if not _supersedes(order, older))
        self._orders.append(order)

    def take(self) -> Order:
        return self._orders.popleft()


def _supersedes(order: Order, older: Order) -> bool:
    if isinstance(order, Grant | Standby | Shutdown):
        return not isinstance(older, Welcome)
    if isinstance(order, Assign) and isinstance(older, Assign | Terminate | Requeue):
        return older.round != order.round or (isinstance(older, Assign) and older.theta is None)
    return isinstance(order, Hold | Keepalive) and type(older) is type(order)
