from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SessionRequest(_message.Message):
    __slots__ = ("reports",)
    REPORTS_FIELD_NUMBER: _ClassVar[int]
    reports: _containers.RepeatedCompositeFieldContainer[Report]
    def __init__(self, reports: _Optional[_Iterable[_Union[Report, _Mapping]]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("join", "ready", "progress", "result", "failure", "keepalive")
    JOIN_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    KEEPALIVE_FIELD_NUMBER: _ClassVar[int]
    join: Join
    ready: Ready
    progress: Progress
    result: Result
    failure: Failure
    keepalive: Keepalive
    def __init__(self, join: _Optional[_Union[Join, _Mapping]] = ..., ready: _Optional[_Union[Ready, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., result: _Optional[_Union[Result, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., keepalive: _Optional[_Union[Keepalive, _Mapping]] = ...) -> None: ...

class SessionResponse(_message.Message):
    __slots__ = ("welcome", "grant", "standby", "assign", "terminate", "shutdown", "hold", "requeue", "keepalive", "piece")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    STANDBY_FIELD_NUMBER: _ClassVar[int]
    ASSIGN_FIELD_NUMBER: _ClassVar[int]
    TERMINATE_FIELD_NUMBER: _ClassVar[int]
    SHUTDOWN_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    REQUEUE_FIELD_NUMBER: _ClassVar[int]
    KEEPALIVE_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    grant: Grant
    standby: Standby
    assign: Assign
    terminate: Terminate
    shutdown: Shutdown
    hold: Hold
    requeue: Requeue
    keepalive: Keepalive
    piece: Piece
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., grant: _Optional[_Union[Grant, _Mapping]] = ..., standby: _Optional[_Union[Standby, _Mapping]] = ..., assign: _Optional[_Union[Assign, _Mapping]] = ..., terminate: _Optional[_Union[Terminate, _Mapping]] = ..., shutdown: _Optional[_Union[Shutdown, _Mapping]] = ..., hold: _Optional[_Union[Hold, _Mapping]] = ..., requeue: _Optional[_Union[Requeue, _Mapping]] = ..., keepalive: _Optional[_Union[Keepalive, _Mapping]] = ..., piece: _Optional[_Union[Piece, _Mapping]] = ...) -> None: ...

class Join(_message.Message):
    __slots__ = ("protocol_version", "identity", "name", "held_digests", "returning", "abilities", "zone", "machine", "version")
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    HELD_DIGESTS_FIELD_NUMBER: _ClassVar[int]
    RETURNING_FIELD_NUMBER: _ClassVar[int]
    ABILITIES_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    identity: str
    name: str
    held_digests: _containers.RepeatedScalarFieldContainer[str]
    returning: bool
    abilities: _containers.RepeatedScalarFieldContainer[str]
    zone: str
    machine: str
    version: str
    def __init__(self, protocol_version: _Optional[int] = ..., identity: _Optional[str] = ..., name: _Optional[str] = ..., held_digests: _Optional[_Iterable[str]] = ..., returning: _Optional[bool] = ..., abilities: _Optional[_Iterable[str]] = ..., zone: _Optional[str] = ..., machine: _Optional[str] = ..., version: _Optional[str] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("protocol_version", "abilities", "version", "run", "epoch")
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    ABILITIES_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    abilities: _containers.RepeatedScalarFieldContainer[str]
    version: str
    run: str
    epoch: int
    def __init__(self, protocol_version: _Optional[int] = ..., abilities: _Optional[_Iterable[str]] = ..., version: _Optional[str] = ..., run: _Optional[str] = ..., epoch: _Optional[int] = ...) -> None: ...

class FindLeaderRequest(_message.Message):
    __slots__ = ("identity", "stranded")
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    STRANDED_FIELD_NUMBER: _ClassVar[int]
    identity: str
    stranded: bool
    def __init__(self, identity: _Optional[str] = ..., stranded: _Optional[bool] = ...) -> None: ...

class FindLeaderResponse(_message.Message):
    __slots__ = ("run", "epoch")
    RUN_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    run: str
    epoch: int
    def __init__(self, run: _Optional[str] = ..., epoch: _Optional[int] = ...) -> None: ...

class Grant(_message.Message):
    __slots__ = ("lease", "slot", "shards", "coefficients", "signals", "features", "classes", "seed", "tasks", "loss", "loss_options", "groups_per_shard", "own")
    LEASE_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    SIGNALS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    LOSS_OPTIONS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_PER_SHARD_FIELD_NUMBER: _ClassVar[int]
    OWN_FIELD_NUMBER: _ClassVar[int]
    lease: int
    slot: int
    shards: _containers.RepeatedCompositeFieldContainer[Shard]
    coefficients: _containers.RepeatedCompositeFieldContainer[Array]
    signals: bool
    features: int
    classes: int
    seed: int
    tasks: _containers.RepeatedCompositeFieldContainer[Task]
    loss: str
    loss_options: str
    groups_per_shard: int
    own: int
    def __init__(self, lease: _Optional[int] = ..., slot: _Optional[int] = ..., shards: _Optional[_Iterable[_Union[Shard, _Mapping]]] = ..., coefficients: _Optional[_Iterable[_Union[Array, _Mapping]]] = ..., signals: _Optional[bool] = ..., features: _Optional[int] = ..., classes: _Optional[int] = ..., seed: _Optional[int] = ..., tasks: _Optional[_Iterable[_Union[Task, _Mapping]]] = ..., loss: _Optional[str] = ..., loss_options: _Optional[str] = ..., groups_per_shard: _Optional[int] = ..., own: _Optional[int] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("chunks", "number")
    CHUNKS_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    chunks: _containers.RepeatedCompositeFieldContainer[Chunk]
    number: int
    def __init__(self, chunks: _Optional[_Iterable[_Union[Chunk, _Mapping]]] = ..., number: _Optional[int] = ...) -> None: ...

class Hold(_message.Message):
    __slots__ = ("tasks",)
    TASKS_FIELD_NUMBER: _ClassVar[int]
    tasks: _containers.RepeatedCompositeFieldContainer[Task]
    def __init__(self, tasks: _Optional[_Iterable[_Union[Task, _Mapping]]] = ...) -> None: ...

class Ready(_message.Message):
    __slots__ = ("lease", "partial", "loaded")
    LEASE_FIELD_NUMBER: _ClassVar[int]
    PARTIAL_FIELD_NUMBER: _ClassVar[int]
    LOADED_FIELD_NUMBER: _ClassVar[int]
    lease: int
    partial: bool
    loaded: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, lease: _Optional[int] = ..., partial: _Optional[bool] = ..., loaded: _Optional[_Iterable[int]] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("cause", "text", "lease", "round")
    class Cause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        CAUSE_UNSPECIFIED: _ClassVar[Failure.Cause]
        CAUSE_QUERY: _ClassVar[Failure.Cause]
        CAUSE_INPUT: _ClassVar[Failure.Cause]
        CAUSE_RUN: _ClassVar[Failure.Cause]
        CAUSE_TEMPORARY: _ClassVar[Failure.Cause]
    CAUSE_UNSPECIFIED: Failure.Cause
    CAUSE_QUERY: Failure.Cause
    CAUSE_INPUT: Failure.Cause
    CAUSE_RUN: Failure.Cause
    CAUSE_TEMPORARY: Failure.Cause
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    LEASE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    cause: Failure.Cause
    text: str
    lease: int
    round: int
    def __init__(self, cause: _Optional[_Union[Failure.Cause, str]] = ..., text: _Optional[str] = ..., lease: _Optional[int] = ..., round: _Optional[int] = ...) -> None: ...

class Keepalive(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HeartbeatRequest(_message.Message):
    __slots__ = ("identity", "busy_s")
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    BUSY_S_FIELD_NUMBER: _ClassVar[int]
    identity: str
    busy_s: float
    def __init__(self, identity: _Optional[str] = ..., busy_s: _Optional[float] = ...) -> None: ...

class HeartbeatResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Standby(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Shutdown(_message.Message):
    __slots__ = ("failure",)
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    failure: str
    def __init__(self, failure: _Optional[str] = ...) -> None: ...

class Assign(_message.Message):
    __slots__ = ("round", "theta", "attempt", "query")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    THETA_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    round: int
    theta: Array
    attempt: int
    query: Query
    def __init__(self, round: _Optional[int] = ..., theta: _Optional[_Union[Array, _Mapping]] = ..., attempt: _Optional[int] = ..., query: _Optional[_Union[Query, _Mapping]] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ("kind", "size", "options", "arrays")
    class ArraysEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Array, _Mapping]] = ...) -> None: ...
    KIND_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    kind: str
    size: int
    options: str
    arrays: _containers.MessageMap[str, Array]
    def __init__(self, kind: _Optional[str] = ..., size: _Optional[int] = ..., options: _Optional[str] = ..., arrays: _Optional[_Mapping[str, Array]] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("round", "done")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    round: int
    done: bool
    def __init__(self, round: _Optional[int] = ..., done: _Optional[bool] = ...) -> None: ...

class Requeue(_message.Message):
    __slots__ = ("round", "append", "skip")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    APPEND_FIELD_NUMBER: _ClassVar[int]
    SKIP_FIELD_NUMBER: _ClassVar[int]
    round: int
    append: _containers.RepeatedScalarFieldContainer[int]
    skip: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, round: _Optional[int] = ..., append: _Optional[_Iterable[int]] = ..., skip: _Optional[_Iterable[int]] = ...) -> None: ...

class Terminate(_message.Message):
    __slots__ = ("round", "tasks", "plain", "groups", "perturbed")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    PERTURBED_FIELD_NUMBER: _ClassVar[int]
    round: int
    tasks: int
    plain: bool
    groups: _containers.RepeatedScalarFieldContainer[int]
    perturbed: bool
    def __init__(self, round: _Optional[int] = ..., tasks: _Optional[int] = ..., plain: _Optional[bool] = ..., groups: _Optional[_Iterable[int]] = ..., perturbed: _Optional[bool] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("round", "tasks", "vector", "plain", "attempt", "groups", "overflow", "start", "total", "perturbed")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    OVERFLOW_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    PERTURBED_FIELD_NUMBER: _ClassVar[int]
    round: int
    tasks: int
    vector: Array
    plain: bool
    attempt: int
    groups: _containers.RepeatedScalarFieldContainer[int]
    overflow: bool
    start: int
    total: int
    perturbed: bool
    def __init__(self, round: _Optional[int] = ..., tasks: _Optional[int] = ..., vector: _Optional[_Union[Array, _Mapping]] = ..., plain: _Optional[bool] = ..., attempt: _Optional[int] = ..., groups: _Optional[_Iterable[int]] = ..., overflow: _Optional[bool] = ..., start: _Optional[int] = ..., total: _Optional[int] = ..., perturbed: _Optional[bool] = ...) -> None: ...

class Array(_message.Message):
    __slots__ = ("dtype", "shape", "data", "start")
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    dtype: str
    shape: _containers.RepeatedScalarFieldContainer[int]
    data: bytes
    start: int
    def __init__(self, dtype: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ..., data: _Optional[bytes] = ..., start: _Optional[int] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("numbers", "start", "total")
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    numbers: Array
    start: int
    total: int
    def __init__(self, numbers: _Optional[_Union[Array, _Mapping]] = ..., start: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ("key", "size", "rows", "first_row", "source")
    KEY_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    key: str
    size: int
    rows: int
    first_row: int
    source: str
    def __init__(self, key: _Optional[str] = ..., size: _Optional[int] = ..., rows: _Optional[int] = ..., first_row: _Optional[int] = ..., source: _Optional[str] = ...) -> None: ...

class Shard(_message.Message):
    __slots__ = ("digest", "size")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    digest: str
    size: int
    def __init__(self, digest: _Optional[str] = ..., size: _Optional[int] = ...) -> None: ...

class FetchShardRequest(_message.Message):
    __slots__ = ("digest",)
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    digest: str
    def __init__(self, digest: _Optional[str] = ...) -> None: ...

class FetchShardResponse(_message.Message):
    __slots__ = ("data", "crc32")
    DATA_FIELD_NUMBER: _ClassVar[int]
    CRC32_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    crc32: int
    def __init__(self, data: _Optional[bytes] = ..., crc32: _Optional[int] = ...) -> None: ...
