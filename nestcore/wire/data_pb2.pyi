from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class FetchDirectionsRequest(_message.Message):
    __slots__ = ("dataset", "scan_format")
    DATASET_FIELD_NUMBER: _ClassVar[int]
    SCAN_FORMAT_FIELD_NUMBER: _ClassVar[int]
    dataset: str
    scan_format: int
    def __init__(self, dataset: _Optional[str] = ..., scan_format: _Optional[int] = ...) -> None: ...

class FetchDirectionsResponse(_message.Message):
    __slots__ = ("ways",)
    WAYS_FIELD_NUMBER: _ClassVar[int]
    ways: bytes
    def __init__(self, ways: _Optional[bytes] = ...) -> None: ...

class FetchRowsRequest(_message.Message):
    __slots__ = ("dataset", "first_row", "rows", "offset", "codes")
    DATASET_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    CODES_FIELD_NUMBER: _ClassVar[int]
    dataset: str
    first_row: int
    rows: int
    offset: int
    codes: bool
    def __init__(self, dataset: _Optional[str] = ..., first_row: _Optional[int] = ..., rows: _Optional[int] = ..., offset: _Optional[int] = ..., codes: _Optional[bool] = ...) -> None: ...

class FetchRowsResponse(_message.Message):
    __slots__ = ("data",)
    DATA_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    def __init__(self, data: _Optional[bytes] = ...) -> None: ...

class RunErrandsRequest(_message.Message):
    __slots__ = ("offer", "answer", "fault", "obstacle")
    OFFER_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    offer: Offer
    answer: bytes
    fault: Fault
    obstacle: Obstacle
    def __init__(self, offer: _Optional[_Union[Offer, _Mapping]] = ..., answer: _Optional[bytes] = ..., fault: _Optional[_Union[Fault, _Mapping]] = ..., obstacle: _Optional[_Union[Obstacle, _Mapping]] = ...) -> None: ...

class Offer(_message.Message):
    __slots__ = ("name", "reads", "scan_format")
    NAME_FIELD_NUMBER: _ClassVar[int]
    READS_FIELD_NUMBER: _ClassVar[int]
    SCAN_FORMAT_FIELD_NUMBER: _ClassVar[int]
    name: str
    reads: bool
    scan_format: int
    def __init__(self, name: _Optional[str] = ..., reads: _Optional[bool] = ..., scan_format: _Optional[int] = ...) -> None: ...

class Fault(_message.Message):
    __slots__ = ("kind", "message")
    KIND_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    kind: str
    message: str
    def __init__(self, kind: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...

class Obstacle(_message.Message):
    __slots__ = ("message", "may_pass")
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    MAY_PASS_FIELD_NUMBER: _ClassVar[int]
    message: str
    may_pass: bool
    def __init__(self, message: _Optional[str] = ..., may_pass: _Optional[bool] = ...) -> None: ...

class RunErrandsResponse(_message.Message):
    __slots__ = ("brief", "errand", "kind", "share")
    BRIEF_FIELD_NUMBER: _ClassVar[int]
    ERRAND_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    brief: bytes
    errand: bytes
    kind: str
    share: int
    def __init__(self, brief: _Optional[bytes] = ..., errand: _Optional[bytes] = ..., kind: _Optional[str] = ..., share: _Optional[int] = ...) -> None: ...
