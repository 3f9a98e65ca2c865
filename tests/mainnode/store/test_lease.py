"""When a standby takes the lease, with the time as an input."""

import json
from dataclasses import replace

import pytest

from nestcore.errors import InputError
from nestgrad.mainnode.store.lease import Contender, FinalStatus, Lease, Sighting, StoredRange

LEASE = Lease("run", 1, "leader", 5.0, workers=4, locked_on="here")


def takeover_time(looks):
    """Each look is a time, a version of the lease or None for a failure, and a count of stranded workers."""
    contender = Contender()
    for now, version, stranded in looks:
        if version is None:
            contender.store_failed()
        elif contender.reason_to_lead(Sighting(LEASE, version), now, stranded) is not None:
            return now
    return None


def times(step_s, end_s=100):
    return [step_s * count for count in range(int(end_s / step_s))]


def test_a_lease_expires_when_it_has_been_seen_unchanged_for_its_timeout():
    assert takeover_time((now, min(int(now), 20), 0) for now in times(0.25)) == 25


def test_a_slow_store_is_not_held_against_the_leader():
    assert takeover_time((now, now // 18, 0) for now in times(6)) is None


def test_nor_is_an_outage_after_which_the_leader_is_the_later_to_get_through():
    def version(now):
        return None if 10 <= now < 70 else 9 if 70 <= now < 80 else int(now)

    assert takeover_time((now, version(now), 0) for now in times(0.25)) is None


@pytest.mark.parametrize(("stranded", "expected"), [(4, None), (5, 3)])
def test_a_leader_that_most_workers_cannot_reach_is_replaced(stranded, expected):
    assert takeover_time((now, int(now), stranded) for now in times(0.25)) == expected


def test_a_main_node_of_an_earlier_release_holds_only_the_file_lock_and_is_left_alone():
    for lease in (None, replace(LEASE, is_released=True)):
        contender = Contender()
        assert all(
            contender.reason_to_lead(Sighting(lease, is_locked=True), now) is None for now in times(0.25)
        )
        assert contender.reason_to_lead(Sighting(lease), 100) == ""


def test_a_lease_is_read_back_whole_or_refused():
    lease = replace(LEASE, ending=FinalStatus(1, "diverged"), files={"log": (StoredRange("key", 3),)})
    assert Lease.parse(lease.to_bytes(), "place") == lease
    with pytest.raises(InputError, match="upgrade nestgrad"):
        Lease.parse(json.dumps({"format": 99}).encode(), "place")
    with pytest.raises(InputError, match="place is damaged"):
        Lease.parse(lease.to_bytes()[:-9], "place")
