"""Between messages and their bytes. Whatever is malformed raises ProtocolError."""

import functools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError, Message

from nestcore import messages as m
from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.wire import cluster_pb2 as pb
from nestcore.wire.pieces import PIECE_NUMBERS, pieces_of

SERVICE = pb.DESCRIPTOR.services_by_name["ClusterService"].full_name
DTYPE = "<f8"
_NUMPY_DTYPE = np.dtype(DTYPE)
_SHORT_FRAME_BYTES = 48
_CAUSES: dict[m.Cause, pb.Failure.Cause] = {
    "query": pb.Failure.CAUSE_QUERY,
    "input": pb.Failure.CAUSE_INPUT,
    "run": pb.Failure.CAUSE_RUN,
    "temporary": pb.Failure.CAUSE_TEMPORARY,
}


def encode_in_pieces(order: m.Order) -> list[bytes]:
    """The frames of one order, for a worker with the ability "pieces"."""
    apart: list[Floats] = []
    frame = encode_order(order, apart)
    return [*map(encode_order, pieces_of(apart)), frame] if apart else [frame]


def encode_order(order: m.Order, apart: list[Floats] | None = None) -> bytes:
    """With `apart`, an Assign's long arrays are put there instead of into the frame."""
    frame = pb.SessionResponse()
    match order:
        case m.Assign():
            frame.assign.round, frame.assign.attempt = order.round, order.attempt
            if order.query is not m.GRADIENT:
                _pack_query(order.query, frame.assign.query, apart)
            if order.theta is not None:
                _pack(order.theta, frame.assign.theta, apart)
        case m.ArrayPiece():
            frame.piece.start, frame.piece.total = order.start, order.total
            _pack(order.numbers, frame.piece.numbers)
        case m.Terminate():
            body = frame.terminate
            body.round, body.tasks, body.plain = order.round, order.tasks, order.plain
            if order.groups:
                body.groups.extend(order.groups)
                body.perturbed = order.perturbed
        case m.Requeue():
            frame.requeue.round = order.round
            frame.requeue.append.extend(order.append)
            frame.requeue.skip.extend(order.skip)
        case m.Hold():
            frame.hold.SetInParent()
            _pack_tasks(order.tasks, frame.hold)
        case m.Keepalive():
            frame.keepalive.SetInParent()
        case m.Grant():
            _pack_grant(order, frame.grant)
        case m.Welcome():
            frame.welcome.protocol_version = order.protocol_version
            frame.welcome.abilities.extend(sorted(order.abilities))
            frame.welcome.run, frame.welcome.epoch = order.term.run, order.term.epoch
            frame.welcome.version = order.version
        case m.Standby():
            frame.standby.SetInParent()
        case m.Shutdown():
            frame.shutdown.failure = order.failure
    return frame.SerializeToString()


def decode_order(data: bytes, apart: Floats | None = None) -> m.Order:
    """`apart` holds the numbers of the Pieces that came before."""
    frame = pb.SessionResponse()
    parse(data, frame)
    match frame.WhichOneof("body"):
        case "assign":
            assign = frame.assign
            theta = _unpack(assign.theta, apart) if assign.HasField("theta") else None
            query = _unpack_query(assign.query, apart) if assign.HasField("query") else m.GRADIENT
            return m.Assign(assign.round, theta, assign.attempt, query)
        case "terminate":
            body = frame.terminate
            return m.Terminate(body.round, body.tasks, body.plain, tuple(body.groups), body.perturbed)
        case "piece":
            return m.ArrayPiece(_unpack(frame.piece.numbers), frame.piece.start, frame.piece.total)
        case "requeue":
            return m.Requeue(frame.requeue.round, tuple(frame.requeue.append), tuple(frame.requeue.skip))
        case "hold":
            return m.Hold(_unpack_tasks(frame.hold.tasks))
        case "keepalive":
            return m.Keepalive()
        case "grant":
            return _unpack_grant(frame.grant)
        case "welcome":
            w = frame.welcome
            return m.Welcome(w.protocol_version, frozenset(w.abilities), m.Term(w.run, w.epoch), w.version)
        case "standby":
            return m.Standby()
        case "shutdown":
            return m.Shutdown(frame.shutdown.failure)
    raise ProtocolError("a message of unknown kind")


def encode_reports(reports: Iterable[m.Report]) -> bytes:
    # Protobuf merges messages that follow one another, so a round's flags need to be encoded only once.
    return b"".join(
        [_flag(one.round) if isinstance(one, m.Progress) else _encode_report(one) for one in reports]
    )


@functools.lru_cache(maxsize=1)
def _flag(round_number: int) -> bytes:
    return _encode_report(m.Progress(round_number))


def _encode_report(report: m.Report) -> bytes:
    frame = pb.SessionRequest()
    entry = frame.reports.add()
    match report:
        case m.Progress():
            entry.progress.round, entry.progress.done = report.round, True
        case m.Result():
            body = entry.result
            body.round, body.tasks, body.plain = report.round, report.tasks, report.plain
            body.attempt = report.attempt
            if report.groups:
                body.groups.extend(report.groups)
                body.perturbed = report.perturbed
            if report.vector is None:
                body.overflow = True
            else:
                _pack(report.vector, body.vector)
            if report.total:
                body.start, body.total = report.start, report.total
        case m.Ready():
            entry.ready.lease, entry.ready.partial = report.grant_id, report.loaded is not None
            entry.ready.loaded.extend(report.loaded or ())
        case m.Failure():
            failure = entry.failure
            failure.cause, failure.lease, failure.round = (
                _CAUSES[report.cause],
                report.grant_id,
                report.round,
            )
            failure.text = report.text.encode(errors="backslashreplace").decode()
        case m.Keepalive():
            entry.keepalive.SetInParent()
        case m.Join():
            join = entry.join
            join.identity, join.name, join.returning = report.identity, report.name, report.returning
            join.protocol_version, join.zone = report.protocol_version, report.zone
            join.version, join.machine = report.version, report.machine
            join.held_digests.extend(sorted(report.held_digests))
            join.abilities.extend(sorted(report.abilities))
    return frame.SerializeToString()


def decode_reports(data: bytes, most: int) -> tuple[m.Report, ...]:
    return (_decode_repeated if len(data) <= _SHORT_FRAME_BYTES else _decode_frame)(data, most)


def _decode_frame(data: bytes, most: int) -> tuple[m.Report, ...]:
    frame = pb.SessionRequest()
    parse(data, frame)
    if not 0 < len(frame.reports) <= most:
        raise ProtocolError(f"a frame of {len(frame.reports)} reports, where 1 to {most} are allowed")
    return tuple(map(_decode_report, frame.reports))


# Most frames hold only flags, and within a round those are the same bytes from every worker.
_decode_repeated = functools.lru_cache(maxsize=32)(_decode_frame)


def _decode_report(entry: pb.Report) -> m.Report:
    match entry.WhichOneof("body"):
        case "progress" if entry.progress.done:
            return m.Progress(entry.progress.round)
        case "result":
            body = entry.result
            vector = None if body.overflow else _unpack(body.vector)
            rest = tuple(body.groups), body.start, body.total, body.perturbed
            return m.Result(body.round, body.tasks, vector, body.plain, body.attempt, *rest)
        case "ready":
            return m.Ready(entry.ready.lease, tuple(entry.ready.loaded) if entry.ready.partial else None)
        case "failure":
            failure = entry.failure
            causes = [cause for cause, code in _CAUSES.items() if code == failure.cause]
            return m.Failure(causes[0] if causes else "run", failure.text, failure.lease, failure.round)
        case "keepalive":
            return m.Keepalive()
        case "join":
            j = entry.join
            held, abilities = frozenset(j.held_digests), frozenset(j.abilities)
            return m.Join(
                j.identity,
                j.name,
                held,
                j.returning,
                j.protocol_version,
                abilities,
                j.zone,
                j.version,
                j.machine,
            )
    raise ProtocolError("a message of unknown kind")


def parse(data: bytes, into: Message) -> None:
    try:
        into.ParseFromString(data)
    except DecodeError:
        raise ProtocolError("bytes that are not a message of this protocol") from None


def _pack_grant(grant: m.Grant, into: pb.Grant) -> None:
    problem = grant.problem
    into.lease, into.slot, into.signals, into.seed = grant.grant_id, grant.slot, grant.signals, grant.seed
    into.features, into.classes = problem.features, problem.classes
    into.loss, into.loss_options = problem.loss, _pack_json(problem.options)
    into.shards.extend(pb.Shard(digest=shard.digest, size=shard.size) for shard in grant.shards)
    into.groups_per_shard, into.own = grant.groups_per_shard, grant.own
    if not grant.shards:
        _pack_tasks(grant.tasks, into)
    for row in grant.coefficients:
        _pack(row, into.coefficients.add())


def _unpack_grant(grant: pb.Grant) -> m.Grant:
    tasks = _unpack_tasks(grant.tasks) or dict(enumerate((m.Chunk(s.digest, s.size),) for s in grant.shards))
    rows = tuple(_unpack(row) for row in grant.coefficients)
    problem = m.Problem(
        grant.features, grant.classes, grant.loss or "logistic", _unpack_json(grant.loss_options)
    )
    pool = grant.groups_per_shard, grant.own
    return m.Grant(grant.lease, grant.slot, tasks, rows, grant.signals, problem, grant.seed, (), *pool)


def _pack_tasks(tasks: m.Tasks, into: pb.Grant | pb.Hold) -> None:
    source, text = None, ""
    for number, chunks in tasks.items():
        add = into.tasks.add(number=number).chunks.add
        for chunk in chunks:
            if chunk.source is not source:  # thousands of chunks share one
                source, text = chunk.source, _pack_json(chunk.source)
            add(key=chunk.key, size=chunk.size, rows=chunk.rows, first_row=chunk.first_row, source=text)


def _unpack_tasks(tasks: Iterable[pb.Task]) -> m.Tasks:
    source_of = functools.cache(_unpack_json)
    return {
        task.number: tuple(
            m.Chunk(c.key, c.size, c.rows, c.first_row, source_of(c.source)) for c in task.chunks
        )
        for task in tasks
    }


def _pack_query(query: m.Query, into: pb.Query, apart: list[Floats] | None) -> None:
    into.kind, into.size, into.options = query.kind, query.size, _pack_json(query.options)
    for name, array in query.arrays.items():
        _pack(array, into.arrays[name], apart)


def _unpack_query(query: pb.Query, apart: Floats | None) -> m.Query:
    arrays = {name: _unpack(array, apart) for name, array in query.arrays.items()}
    return m.Query(query.kind, query.size, _unpack_json(query.options), arrays)


def _pack_json(values: Mapping[str, Any]) -> str:
    return json.dumps(values, separators=(",", ":")) if values else ""


def _unpack_json(text: str) -> dict[str, Any]:
    try:
        if isinstance(values := json.loads(text or "{}"), dict):
            return values
    except (ValueError, RecursionError):
        pass
    raise ProtocolError("options that are not a JSON object")


def _pack(array: Floats, into: pb.Array, apart: list[Floats] | None = None) -> None:
    into.dtype = DTYPE
    into.shape.extend(array.shape)
    if apart is not None and array.size > PIECE_NUMBERS:
        into.start = sum(earlier.size for earlier in apart)
        apart.append(array)
    else:
        into.data = np.asarray(array, _NUMPY_DTYPE).tobytes()


def _unpack(array: pb.Array, apart: Floats | None = None) -> Floats:
    shape = array.shape[:3]
    data: bytes | memoryview = array.data
    if apart is not None and array.HasField("start"):
        data = apart[array.start : array.start + math.prod(shape)].view(np.uint8).data.toreadonly()
    if array.dtype != DTYPE or not 1 <= len(shape) <= 2 or not 0 < len(data) == 8 * math.prod(shape):
        raise ProtocolError("an array whose type, shape and length do not agree")
    return np.ndarray(shape, _NUMPY_DTYPE, data)
