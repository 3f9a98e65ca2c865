"""A real server, and peers that break the protocol."""

import contextlib
import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from nestcore import messages as m
from nestcore.schemes import make_scheme
from nestcore.wire.access import Access, Address
from nestcore.wire.channels import client_options
from nestcore.wire.codec import SERVICE, decode_order, encode_reports
from nestgrad.mainnode.cluster.job_spec import JobSpec
from nestgrad.mainnode.serving.server import Server

VECTOR = np.array([1.0, 2.0, 3.0])


class Peer:
    def __init__(self, channel):
        self.frames = queue.SimpleQueue()
        self.call = channel.stream_stream(f"/{SERVICE}/Session")(iter(self.frames.get, None), timeout=60)

    def send(self, *reports):
        self.frames.put(encode_reports(reports))

    def expect(self, kind):
        return next(order for order in map(decode_order, self.call) if isinstance(order, kind))

    def take_slot(self):
        self.send(m.Join(str(id(self)), "peer"))
        self.send(m.Ready(self.expect(m.Grant).grant_id))
        self.expect(m.Assign)
        return self

    def refusal(self):
        with pytest.raises(grpc.RpcError):
            list(self.call)
        return self.call.code().name, self.call.details()


@pytest.fixture
def dial():
    """Makes peers of a one-slot job in round 5. Afterwards an honest one must still be able to end it."""
    job = JobSpec(make_scheme("nested", 1, 0), (m.Chunk("a", 0),), m.Problem(1, 2), wait_timeout_s=30)
    peers = []
    with (
        contextlib.closing(Server(Address("127.0.0.1", 0), Access())) as server,
        server.running(job, lambda announcement: None),
        grpc.insecure_channel(str(server.address), client_options()) as channel,
        ThreadPoolExecutor(1) as pool,
    ):
        outcome = pool.submit(server.run_round, 5, np.zeros((2, 1)), lambda: None)

        def dial():
            peers.append(Peer(channel))
            return peers[-1]

        yield dial
        for peer in peers:
            peer.frames.put(None)
        honest = dial().take_slot()
        honest.send(m.Progress(5))
        honest.expect(m.Terminate)
        honest.send(m.Result(5, 1, VECTOR))
        assert outcome.result(30).vector.tolist() == VECTOR.tolist()
        honest.frames.put(None)


def test_another_protocol_version_is_refused_by_name(dial):
    peer = dial()
    peer.send(m.Join("old", "old", protocol_version=99))
    code, details = peer.refusal()
    assert code == "FAILED_PRECONDITION"
    assert "version 99" in details


@pytest.mark.parametrize(
    "frame", [b"\xff\xff", b"", encode_reports([m.Progress(5)]), encode_reports([m.Join("x" * 200, "")])]
)
def test_a_stream_that_does_not_open_with_a_sound_join_is_refused(dial, frame):
    peer = dial()
    peer.frames.put(frame)
    assert peer.refusal()[0] == "INVALID_ARGUMENT"


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        (VECTOR[:2], "shape"),
        (VECTOR[:, None], "shape"),
        (VECTOR * np.nan, "finite"),
        (VECTOR * 1e300, "finite"),
    ],
)
def test_a_defective_result_costs_its_sender_the_slot(dial, vector, cause):
    peer = dial().take_slot()
    peer.send(m.Progress(5), m.Result(5, 1, vector))
    assert cause in peer.refusal()[1]


def test_stale_early_duplicate_and_unasked_reports_change_nothing(dial):
    peer, wrong = dial().take_slot(), -VECTOR
    peer.send(m.Result(5, 1, wrong), m.Ready(77), m.Join("again", ""), m.Progress(4), m.Progress(6))
    peer.send(m.Progress(5), m.Progress(5), m.Progress(5))
    assert peer.expect(m.Terminate) == m.Terminate(5, 1)
    peer.send(
        m.Result(4, 1, wrong), m.Result(6, 1, wrong), m.Result(5, 2, wrong), m.Result(5, 1, wrong, plain=True)
    )


def test_a_flood_is_cut_off(dial):
    peer = dial().take_slot()
    for _ in range(40):
        peer.send(*[m.Progress(1)] * 1000)
    assert peer.refusal() == ("RESOURCE_EXHAUSTED", "it sent far more messages than were asked for")


def test_an_oversized_message_ends_only_its_own_stream(dial):
    peer = dial().take_slot()
    peer.frames.put(bytes(2**28 + 2**21))
    assert peer.refusal()[0] in ("RESOURCE_EXHAUSTED", "UNAVAILABLE")


def test_a_stream_replaced_by_its_own_worker_is_no_refusal(dial):
    first, second = dial().take_slot(), dial()
    second.send(m.Join(str(id(first)), "peer"))
    assert first.refusal() == ("ABORTED", "it connected again")
