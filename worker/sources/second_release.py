"""Translates for a main node of release 183e760, whose passes and results are laid out otherwise."""

from typing import Any

import numpy as np

from nestcore.errors import RunError
from nestcore.wire.data_codec import restore
from nestdata.intake.encode import EncodedFiles, EncodedPiece, EncodePass
from nestdata.intake.executor import Pass
from nestdata.intake.profile import PieceProfile, ProfilePass
from nestdata.intake.reader import PieceReader, PlacedPiece
from nestdata.intake.scoring import CheckPass, ScorePass
from nestdata.intake.split import TallyPass
from nestdata.intake.tally import BlockTally, Tally
from nestdata.spelling import plainest
from nestdata.times import SECONDS, is_time

Json = dict[str, Any]

_EVIDENCE = "rows", "gaps", "oddities", "counts", "marked", "null_words"
_REMARKS = "rows", "filled", "past_the_end", "unseen", "examples", "said"


def pass_of(sent: Json) -> tuple[Pass[Any], int]:
    """The pass, and how many pieces to keep parsed."""
    scan_pass: Pass[Any]
    match sent["step"]:
        case "profile":
            scan_pass = restore({"schema": sent["reading"]}, ProfilePass)
        case "tally":
            scan_pass = restore({"split": _split(sent, sent["split"]), "label_counts": {}}, TallyPass)
        case "encode":
            scan_pass = restore(_origin(sent), EncodePass)
        case "check":
            scan_pass = restore(_origin(sent), CheckPass)
        case _:
            origin, family = _origin(sent), dict(sent["model"])
            fitted = {name: family.pop(name) for name in ("coef", "intercept")}
            fields = {"validation": {"origin": origin, "pieces": []}, "encoding": origin["encoding"]}
            scan_pass = restore(fields | fitted | {"family": family}, ScorePass)
    return scan_pass, sent["keep"]


def files_of(sent: Json) -> tuple[EncodedFiles, int]:
    fields = {"name": sent["source"], "encode": _origin(sent), "pieces": sent["errands"]}
    return restore(fields, EncodedFiles), sent["keep"]


def _origin(sent: Json) -> Json:
    """The fields of an EncodePass, or of a CheckPass."""
    if not (known := sent.get("recipe")):
        return {name: sent[name] for name in ("header", "options")} | _encoding(sent)
    same = {name: known[name] for name in ("class_rows", "class_weights", "has_values")}
    return same | _encoding(known) | {"split": _split(sent, known["split"])}


def _encoding(sent: Json) -> Json:
    return {"encoding": [sent["encoding"], sent["classes"]]}


def _split(sent: Json, split: Json) -> Json:
    classes = split["classes"] and dict(zip(("values", "spellings"), split["classes"], strict=True))
    return {"schema": sent["reading"], "classes": classes, "class_rows": split["class_rows"]}


def answer(scan_pass: Pass[Any], result: Any, placed: PlacedPiece, reader: PieceReader) -> Json:
    if isinstance(result, PieceProfile):
        found, evidence = result.findings, result.findings.evidence
        has_durations = any(SECONDS in cells for cells in evidence.oddities.values())
        if has_durations or any(is_time(level) for levels in evidence.levels for level in levels):
            raise RunError("it reads times and durations otherwise than the main node; upgrade the main node")
        seen = [np.ones(len(levels), np.bool_) for levels in evidence.levels]
        return vars(found) | {
            "rows": found.rows,
            "evidence": {name: getattr(evidence, name) for name in _EVIDENCE}
            | {"levels": [list(map(plainest, levels)) for levels in evidence.levels]},
            "tally": _tally(result.tallies, len(evidence.gaps), len(found.labels), seen),
        }
    if isinstance(scan_pass, TallyPass):
        found = reader.parsed(scan_pass.split.schema, placed)[1].findings
        pairs = zip(found.evidence.levels, map(set, result.levels), strict=True)
        seen = [np.array([level in trained for level in levels], np.bool_) for levels, trained in pairs]
        return _tally(result.tallies, len(found.evidence.gaps), len(found.labels), seen)
    if isinstance(result, EncodedPiece):
        return vars(result.summary) | {"extents": []}
    if isinstance(scan_pass, CheckPass):
        return {"rows": result.rows, "remarks": {name: getattr(result, name) for name in _REMARKS}}
    return result or {}


def _tally(blocks: list[BlockTally], numeric: int, labels: int, seen: list[Any]) -> Json:
    tally = Tally(numeric, labels)
    tally.add(blocks, np.arange(labels, dtype=np.int32), continues=False)
    by_label = np.array([tally.class_rows, tally.class_totals, tally.heaviest])
    columns = {name: getattr(tally, name) for name in ("sums", "gaps", "counts_rows")}
    return columns | {"by_label": by_label, "seen": seen}
