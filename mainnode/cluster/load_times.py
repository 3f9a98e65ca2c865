"""Finds workers that take far longer to load than their peers did, as on a mount that no longer answers."""

import math

from .membership import Member

LEAST_S, MARGIN = 30.0, 10.0


class LoadTimes:
    def __init__(self) -> None:
        self._began_at: dict[Member, float] = {}
        self._limit_s = math.inf
        """No load is overdue until one has ended, since there is nothing to compare it with."""
        self.overdue: set[Member] = set()

    @property
    def deadline(self) -> float:
        return next(iter(self._began_at.values()), math.inf) + self._limit_s

    def began(self, member: Member, now: float) -> None:
        self._began_at[member] = now

    def ended(self, member: Member, now: float) -> None:
        if member in self._began_at:
            longest_s = self._limit_s if self._limit_s < math.inf else LEAST_S
            self._limit_s = max(longest_s, MARGIN * (now - self._began_at[member]))
        self.dropped(member)

    def dropped(self, member: Member) -> None:
        self._began_at.pop(member, None)
        self.overdue.discard(member)

    def newly_overdue(self, now: float) -> dict[Member, float]:
        """Each with the seconds for which it has been loading."""
        late = {member: now - at for member, at in self._began_at.items() if now >= at + self._limit_s}
        for member in late:
            del self._began_at[member]
        self.overdue.update(late)
        return late
