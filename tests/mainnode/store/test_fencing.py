"""A leader is frozen before each of its steps in turn, is deposed, and wakes up."""

import contextlib
import itertools
import os
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from nestcore.errors import RunError
from nestcore.records.storage import JsonLinesWriter, write_json
from nestdata.formats.storage import StorageError
from nestgrad.mainnode.store.folder import FolderStore
from nestgrad.mainnode.store.lease import DeposedError, FinalStatus
from tests.mainnode.cluster.takeovers import MainNode, Succession, version


def claimed(path, name):
    store = FolderStore(path)
    store.check(for_standby=True)
    seen = store.look()
    return store if store.claim(seen, seen.next_lease(name, 5.0, "of a test")) else None


def work(store, name):
    store.fetch()
    store.remove(store.path / "summary.json")
    store.begin()
    with contextlib.closing(store.open_log(store.path / "rounds.jsonl", JsonLinesWriter)) as log:
        for _ in range(2):
            log.append({"by": name})
            store.save(store.path / "summary.json", lambda path: write_json(path, {"by": name}))
            store.renew(1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def freeze_and_depose(folder, step):
    """Returns False if the leader had fewer steps."""
    steps, left = itertools.count(), []

    def interrupting(function):
        def call(*arguments, **options):
            if next(steps) == step:
                work(successor := claimed(folder, "new"), "new")
                left.extend([contents(folder), successor])
            return function(*arguments, **options)

        return call

    folder.mkdir()
    old = None
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(RunError):
        for owner, name in [
            (os, "replace"),
            (os, "mkdir"),
            (os, "listdir"),
            (Path, "open"),
            (JsonLinesWriter, "append"),
        ]:
            patch.setattr(owner, name, interrupting(getattr(owner, name)))
        patch.setattr(os, "fsync", lambda file: None)
        store = FolderStore(folder)
        seen = store.look()
        if store.claim(seen, seen.next_lease("old", 5.0, "")):
            old = store
            work(old, "old")
    if left and old and old._lease.epoch > left[1]._lease.epoch:
        return True  # it was frozen before it looked, and so it is the successor
    if left and old:
        with pytest.raises(DeposedError, match="new has taken over as epoch 2, because of a test"):
            old.release(FinalStatus())
    if left:
        assert contents(folder) == left[0]
        left[1].release(None)
        assert all(path.is_file() for path in folder.iterdir())
    return bool(left)


def test_a_deposed_leader_changes_nothing_in_a_folder(tmp_path):
    steps = next(step for step in itertools.count() if not freeze_and_depose(tmp_path / str(step), step))
    assert steps > 25


def test_of_two_contenders_for_a_folder_one_wins_even_if_the_other_is_very_late(tmp_path):
    late = FolderStore(tmp_path)
    seen = late.look()
    first = claimed(tmp_path, "first")
    assert not late.claim(seen, seen.next_lease("late", 5.0, ""))
    first.release(FinalStatus())
    assert not late.claim(seen, seen.next_lease("late", 5.0, ""))
    assert late.look().lease.holder == "first"


@pytest.mark.parametrize("requests", range(12))
def test_a_deposed_leader_publishes_nothing_over_its_successor(requests):
    def finish(node, text):
        files = {name: version(1, text) for name in ("log", "last")}
        node.manifest.commit(files, has_begun=True)
        node.manifest.publish(files, ["log", "last"])

    succession = Succession(SimpleNamespace(now=0.0, counts=Counter(), restart_main_node=lambda: None))
    old, new = succession.leader, MainNode(succession)
    old.connection.requests_left = requests
    with contextlib.suppress(StorageError):
        finish(old, b"\1")
    new.claim(new.manifest.look(), "")
    finish(new, b"\2")
    old.connection.heal()
    with pytest.raises(DeposedError):
        finish(old, b"\1")
    assert [succession.bucket.objects[name][0] for name in ("log", "last")] == [b"\2", b"\2"]
