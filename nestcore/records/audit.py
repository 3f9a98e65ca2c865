"""audit.jsonl: what each round asked and what it decoded, bit for bit."""

import base64
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import GRADIENT, Query
from nestcore.records.files import AUDIT_FORMAT, PLAIN_AUDIT_FORMAT
from nestcore.records.reading import Record, count, list_of, parse, text
from nestcore.records.storage import JsonLinesWriter


@dataclass(frozen=True, slots=True, eq=False)
class Answer:
    round: int
    theta: Floats
    """Flat."""
    decoded: Floats
    query: Query = GRADIENT


class AuditLog:
    """A resumed run adds to it, so a round that was run twice is there twice."""

    def __init__(self, path: Path) -> None:
        self._lines = JsonLinesWriter(path)
        self.close = self._lines.close

    def rename(self, path: Path) -> None:
        self._lines.rename(path)

    def append(self, answer: Answer) -> None:
        entry: dict[str, Any] = {
            "format": PLAIN_AUDIT_FORMAT,
            "round": answer.round,
            "theta": _encode(answer.theta),
            "decoded": _encode(answer.decoded),
        }
        query = answer.query
        if query.kind != GRADIENT.kind or query.options or query.arrays:
            arrays = {
                name: {"shape": one.shape, "values": _encode(one)} for name, one in query.arrays.items()
            }
            described = {"kind": query.kind, "options": dict(query.options), "arrays": arrays}
            entry |= {"format": AUDIT_FORMAT, "query": described}
        self._lines.append(entry | {"verified": True} if query.verified else entry)


def read_answer(line: bytes, place: str) -> Answer:
    record = parse(line, place, AUDIT_FORMAT)
    decoded, query = _decode(record, "decoded"), GRADIENT
    if asked := record.get_or("query", record.child, None):
        arrays = asked.get("arrays", record.child)
        query = Query(
            asked.get("kind", text),
            len(decoded),
            asked.get("options", record.child).values,
            {name: _decode(arrays.get(name, record.child), "values") for name in arrays.values},
        )
    if record.values.get("verified"):
        query = replace(query, verified=True)
    return Answer(record.get("round", count), _decode(record, "theta"), decoded, query)


def _encode(array: Floats) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decode(record: Record, name: str) -> Floats:
    encoded, shape = record.get(name, text), record.get_or("shape", list_of(count), [-1])
    try:
        return np.frombuffer(base64.b64decode(encoded, validate=True), "<f8").reshape(shape)
    except ValueError as error:
        raise record.damaged(f'"{name}" is not an array ({error})') from None
