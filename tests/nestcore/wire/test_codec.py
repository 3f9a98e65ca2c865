import contextlib
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestcore import messages as m
from nestcore.errors import ProtocolError
from nestcore.wire import cluster_pb2 as pb
from nestcore.wire.codec import decode_order, decode_reports, encode_in_pieces, encode_order, encode_reports
from nestcore.wire.pieces import Joiner, split

REPORTS = [
    m.Join("id", "name", frozenset("ab"), True),
    m.Ready(4),
    m.Ready(4, (0, 9)),
    m.Failure("input", "why", 4),
    m.Result(1, 2, None, groups=(3, 4)),
    m.Progress(2**40),
    m.Result(1, 2, np.ones(3), True),
]
ORDERS = [
    m.Welcome(),
    m.Grant(
        1,
        2,
        {5: (m.Chunk("a", 3, 1, 2, {"b": 1}),), 0: ()},
        (np.array([0.5]),),
        True,
        m.Problem(4, 2),
        9,
        (),
        8,
        1,
    ),
    m.Hold({3: (m.Chunk("a", 3),)}),
    m.Requeue(1, (4, 2), (0,)),
    m.Keepalive(),
    m.Terminate(1, 2, groups=(0, 7)),
    m.Assign(1, np.arange(80_000.0).reshape(2, -1).T, 1, m.Query("hessian", 9, {"a": 1}, {"b": np.ones(2)})),
    m.Standby(),
    m.Assign(1, np.arange(6.0).reshape(3, 2)),
    m.Assign(1, None, 2),
    m.Terminate(0, 0),
    m.Shutdown(),
]


def test_every_message_survives_the_wire():
    reports = [m.Result(1, 2, np.arange(50_000.0), True, 3), *REPORTS]
    arrived = [*decode_reports(encode_reports(reports), 9), *map(decode_order, map(encode_order, ORDERS))]
    for before, after in zip(reports + ORDERS, arrived, strict=True):
        assert type(after) is type(before)
        np.testing.assert_equal(astuple(after), astuple(before))


def test_a_long_result_arrives_whole_from_its_pieces_even_after_an_abandoned_one():
    result, joiner = m.Result(1, 2, np.arange(150_000.0), True, 3, (4, 5)), Joiner()
    pieces = [decode_reports(encode_reports([piece]), 1)[0] for piece in split([result])]
    (arrived,) = joiner.whole([pieces[0], *pieces])
    assert len(pieces) == 3
    np.testing.assert_equal(astuple(arrived), astuple(result))
    with pytest.raises(ProtocolError, match="piece"):
        list(joiner.whole([pieces[0], pieces[2]]))


def test_an_assigns_long_arrays_arrive_whole_from_their_pieces():
    arrays = {"long": np.arange(70_000.0), "short": np.ones(3)}
    assign, joiner = m.Assign(1, np.arange(80_000.0).reshape(2, -1).T, 0, m.Query(arrays=arrays)), Joiner()
    *pieces, last = encode_in_pieces(assign)
    apart = [joiner.add(decode_order(piece)) for piece in pieces][-1]
    assert (len(pieces), len(last) < 200) == (4, True)
    np.testing.assert_equal(astuple(decode_order(last, apart)), astuple(assign))
    with pytest.raises(ProtocolError, match="array"):
        decode_order(last)


def test_progress_is_the_round_number_and_one_flag():
    assert [field.name for field in pb.Progress.DESCRIPTOR.fields] == ["round", "done"]


@pytest.mark.parametrize(
    "array",
    [
        pb.Array(dtype="|O", shape=[1], data=bytes(8)),
        pb.Array(dtype="<f8", shape=[2], data=bytes(8)),
        pb.Array(dtype="<f8", shape=[2**63, 0]),
        pb.Array(dtype="<f8", data=bytes(8)),
    ],
)
def test_a_malformed_array_is_refused(array):
    frame = pb.SessionRequest(reports=[pb.Report(result=pb.Result(vector=array))])
    with pytest.raises(ProtocolError, match="array"):
        decode_reports(frame.SerializeToString(), 1)


@settings(max_examples=300)
@given(st.integers(0, 80), st.binary(max_size=4))
def test_damaged_bytes_give_messages_or_a_protocol_error(position, damage):
    frame = encode_reports(REPORTS)
    with contextlib.suppress(ProtocolError):
        reports = decode_reports(frame[:position] + damage + frame[position + 1 :], 9)
        assert all(isinstance(report, m.Report) for report in reports)
