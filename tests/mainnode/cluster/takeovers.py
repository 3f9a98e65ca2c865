"""The simulator's main nodes as the store sees them: the real lease and manifest, on a bucket in memory.

A leader that is frozen or cut off has its requests held back. They all time out, and they reach the bucket
when it wakes, which is the worst that a freeze between a check and a write can do.
"""

import contextlib
import itertools
import math

from nestcore.messages import Term
from nestdata.formats.storage import StorageError
from nestgrad.mainnode.store.lease import LOOKS_PER_TIMEOUT, Contender, DeposedError, Lease
from nestgrad.mainnode.store.manifest import LEASE_KEY, BucketManifest, Version
from nestgrad.mainnode.store.objects import Objects
from nestgrad.worker.leaders import StaleLeaderError

TIMEOUT_S = 0.02


class Bucket:
    """Checks every write of the lease, which is every change to the run."""

    def __init__(self):
        self.objects, self.versions, self.lease = {}, itertools.count(1), None

    def swap(self, key, content, version):
        return self.put(key, content) if self.objects.get(key, (None, None))[1] == version else None

    def put(self, key, content):
        self.objects[key] = content, next(self.versions)
        if key == LEASE_KEY:
            before, self.lease = self.lease, Lease.parse(content, key)
            is_in_turn = not before or self.lease.token == before.token or self.lease.epoch > before.epoch
            assert is_in_turn, "two leaders' writes interleave"
            self.check()
        return self.objects[key][1]

    def delete(self, keys):
        for key in keys:
            self.objects.pop(key, None)
        self.check()

    def check(self):
        """The files are whole, and the log goes from leader to leader without turning back."""
        if files := self.lease and self.lease.files:
            log, checkpoint = (
                b"".join(self.objects[p.key][0] for p in files[name]) for name in ("log", "last")
            )
            assert list(log) == sorted(log), "two leaders' writes interleave"
            assert log[-1:] == checkpoint


class Connection(Objects):
    url = "memory://run"

    def __init__(self, bucket):
        self.bucket, self.requests_left, self.held_back = bucket, math.inf, []

    def _send(self, request, *arguments):
        self.requests_left -= 1
        if self.requests_left < 0:
            self.held_back.append((request, arguments))
            raise StorageError("timed out")
        return request(*arguments)

    def heal(self):
        held_back, self.held_back, self.requests_left = self.held_back, [], math.inf
        for request, arguments in held_back:
            request(*arguments)

    def get(self, key, size=0):
        return self._send(self.bucket.objects.get, key)

    def version(self, key):
        return (found := self.get(key)) and found[1]

    def put(self, key, content):
        self._send(self.bucket.put, key, content)

    def swap(self, key, content, version):
        return self._send(self.bucket.swap, key, content, version)

    def sizes(self, prefix):
        keys = self._send(list, self.bucket.objects)
        return {key: len(self.bucket.objects[key][0]) for key in keys if key.rpartition("/")[0] == prefix}

    def delete(self, keys):
        self._send(self.bucket.delete, keys)


def version(generation, content):
    return Version(generation, len(content), lambda offset, count: content[offset : offset + count])


class MainNode:
    """Its log has a byte for each round, which is the epoch of the leader that decoded it."""

    def __init__(self, succession):
        self.succession, self.world = succession, succession.world
        self.connection = Connection(succession.bucket)
        self.manifest, self.contender = BucketManifest(self.connection, lambda: self.world.now), Contender()

    def look(self):
        """Its claim follows a moment later, so that another may come between."""
        seen = self.manifest.look()
        if (reason := self.contender.reason_to_lead(seen, self.world.now)) is not None:
            self.world.after(TIMEOUT_S / 10, self.claim, seen, reason)
        else:
            self.world.after(TIMEOUT_S / LOOKS_PER_TIMEOUT, self.look)

    def claim(self, seen, reason):
        if not self.manifest.claim(seen, seen.next_lease("a main node", TIMEOUT_S, reason)):
            self.world.counts["lost claims"] += 1
            return
        sizes = self.manifest.sizes()
        self.log = b"".join(self.manifest.read("log", sizes["log"])) if sizes else b""
        self.succession.leader = self
        if seen.lease:
            self.world.counts["takeovers"] += 1
            self.world.restart_main_node()

    def commit(self):
        self.log += bytes([self.manifest.lease.epoch])
        files = {"log": version(0, self.log), "last": version(len(self.log), self.log[-1:])}
        with contextlib.suppress(StorageError):
            self.manifest.commit(files, has_begun=True)

    def wake(self):
        self.connection.heal()
        try:
            self.commit()
        except DeposedError:
            self.world.counts["stepped down"] += 1
            self.approach_workers(self.manifest.lease.term)
        else:
            assert self is self.succession.leader, "a deposed leader went on"

    def approach_workers(self, term: Term):
        for process in self.world.processes:
            if process.term and process.term.succeeds(term):
                with contextlib.suppress(StaleLeaderError):
                    process.epochs.admit(term)
                    raise AssertionError("a worker went back to a deposed leader")


class Succession:
    def __init__(self, world):
        self.world, self.bucket = world, Bucket()
        first = MainNode(self)
        first.claim(first.manifest.look(), "")

    def cut_leader_off(self, rng):
        """In the middle of a commit, perhaps until after a takeover, with one or two standbys."""
        leader, lasts_s = self.leader, TIMEOUT_S * rng.uniform(0.5, 4)
        if leader.connection.requests_left == math.inf:
            leader.connection.requests_left = rng.randrange(6)
            leader.commit()
            self.world.after(lasts_s, leader.wake)
            for _ in range(rng.randint(1, 2)):
                self.world.after(rng.uniform(0, TIMEOUT_S / 5), MainNode(self).look)
