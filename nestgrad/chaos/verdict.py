"""The outcome of a run, as JSON and as text."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from nestcore.records.files import VERDICT_FORMAT
from nestgrad.chaos.audit import AuditFindings
from nestgrad.chaos.ledger import CRASH, Incident
from nestgrad.chaos.memory import Memory
from nestgrad.chaos.optimum import Optimum
from nestgrad.chaos.scenario import KINDS, ON_LEADER

EXCUSED = "outage"


def judge(
    failure: str | None,
    planned: int,
    incidents: list[Incident],
    round_times_s: Sequence[float],
    findings: AuditFindings,
    memory: Memory | None,
    max_growth_mib: float | None,
    worker_memory: Memory | None = None,
    optimum: Optimum | None = None,
) -> dict[str, Any]:
    failures = [reason for reason in (findings.failure, failure) if reason]
    incidents = [i for i in incidents if i.fault.node == i.fault.nodes[0]]  # a zone counts once
    kinds = Counter(incident.fault.kind for incident in incidents)
    injected = kinds.total() - kinds[CRASH]
    if findings.checked < len(round_times_s):
        failures.append(f"{len(round_times_s)} rounds were decoded, but only {findings.checked} were checked")
    if not failures and not injected:
        failures.append("training ended before the first fault; raise --max-iter, or leave out --optimizer")
    if max_growth_mib is not None and memory and memory.growth_mib > max_growth_mib:
        failures.append(
            f"the main node grew by {memory.growth_mib:.1f} MiB, above --max-growth {max_growth_mib:g}"
        )
    if optimum and optimum.converged and not optimum.excess <= optimum.limit:
        failures.append(f"the run says that it converged, but its objective can fall by {optimum.excess:.2g}")
    groups = {
        kind: [i for i in incidents if i.fault.kind == kind and not i.excused] for kind in (*KINDS, CRASH)
    }
    groups[EXCUSED] = [incident for incident in incidents if incident.excused]
    return {
        "format": VERDICT_FORMAT,
        "passed": not failures,
        "failures": failures,
        "faults": {"planned": planned, "injected": injected, "by_kind": dict(sorted(kinds.items()))},
        "rounds": {
            "checked": findings.checked,
            "by_query": dict(sorted(findings.by_query.items())),
            "wrong": findings.wrong,
            "repeated": findings.repeated,
            "unmoved": findings.unmoved,
            "time_s": _spread(round_times_s),
            "repeated_s": _spread([i.repeated_s for i in incidents if i.fault.kind in ON_LEADER]),
        },
        "error": {
            "worst": _number(findings.worst_error),
            "round": findings.worst_round,
            "limit": findings.limit,
        },
        "recovery": {
            name: {
                "faults": len(group),
                "gap_s": _spread([i.gap_s for i in group if i.survived]),
                "rejoin_s": _spread([i.rejoin_s for i in group if i.rejoin_s is not None]),
            }
            for name, group in groups.items()
            if group
        },
        "memory": memory and asdict(memory),
        "worker_memory": worker_memory and asdict(worker_memory),
        "model": optimum and {name: _number(value) for name, value in asdict(optimum).items()},
    }


def _number(value: float) -> float | str:
    return value if math.isfinite(value) else "inf"


def _spread(seconds: Sequence[float]) -> dict[str, float] | None:
    if not seconds:
        return None
    ordered = sorted(seconds)
    p95 = ordered[math.ceil(0.95 * len(ordered)) - 1]
    return {
        "median": round(statistics.median(ordered), 4),
        "p95": round(p95, 4),
        "max": round(ordered[-1], 4),
    }


def describe(verdict: dict[str, Any]) -> list[str]:
    faults, rounds, error, model = (verdict[key] for key in ("faults", "rounds", "error", "model"))
    lines = [f"FAILED: {reason}" for reason in verdict["failures"]] or ["PASSED: no wrong result, no stall"]
    kinds = ", ".join(f"{count} {kind}" for kind, count in faults["by_kind"].items())
    count = f"{faults['injected']}"
    if faults["injected"] < faults["planned"]:
        count += f" of {faults['planned']}" + (", then training ended" if verdict["passed"] else "")
    facts = {
        "faults": f"{count} ({kinds})" if kinds else count,
        "rounds": "{checked} checked, {wrong} wrong, {repeated} run again after a resume".format_map(rounds),
    }
    if verdict.get("expelled"):
        facts["expelled"] = f"{verdict['expelled']} corrupt workers, and no honest one"
    if rounds["by_query"]:
        facts["queries"] = ", ".join(f"{count} {kind}" for kind, count in rounds["by_query"].items())
    if rounds["time_s"]:
        facts["round time"] = "median {}, p95 {}, max {}".format(*_milliseconds(rounds["time_s"])) + " ms"
    if rounds["repeated_s"]:
        repeated = _milliseconds(rounds["repeated_s"])
        facts["takeovers"] = "median {}, p95 {}, max {} ms of rounds run again".format(*repeated)
    if rounds["checked"]:
        facts["worst error"] = (
            f"{float(error['worst']):.2g} in round {error['round']} (limit {error['limit']:g})"
        )
    if rounds["unmoved"]:
        facts["caution"] = f"θ moved so little in {rounds['unmoved']} rounds that a stale result would pass"
    if model:
        state = "converged" if model["converged"] else "NOT converged"
        facts["model"] = (
            f"{state}, objective {float(model['objective']):.10g}, which an independent descent lowers by "
            f"{float(model['excess']):.2g}"
        )
    sizes = "{start_mib:.1f} to {end_mib:.1f} MiB over {span_s:.0f} s, peak {peak_mib:.1f} MiB"
    for name, key in (("main node", "memory"), ("a worker", "worker_memory")):
        if verdict[key]:
            facts[name] = sizes.format_map(verdict[key])
    facts |= {"seed": verdict["seed"], "replay": verdict["replay"]}
    if verdict["out"]:
        facts["logs"] = verdict["out"]
    lines += [f"{name:<13}{value}" for name, value in facts.items()]
    if verdict["recovery"]:
        row = "{:<17}{:>6}   {:>7}{:>7}{:>7}   {:>7}{:>7}{:>7}"
        lines += [
            "",
            f"{'':<26}{'gap in rounds (ms)':>21}   {'back at work (ms)':>21}",
            row.format("recovery", "faults", *("median", "p95", "max") * 2),
        ]
        for name, times in verdict["recovery"].items():
            figures = (*_milliseconds(times["gap_s"]), *_milliseconds(times["rejoin_s"]))
            lines.append(row.format(name, times["faults"], *figures))
    return lines


def _milliseconds(spread: dict[str, float] | None) -> list[str]:
    return [f"{1e3 * seconds:.0f}" for seconds in spread.values()] if spread else ["-"] * 3


def describe_all(verdicts: list[dict[str, Any]]) -> list[str]:
    """Of trials that ran side by side, each under its scheme's name, and then their totals."""
    lines = []
    for verdict in verdicts:
        lines += [f"== {verdict['settings']['scheme']} ==", *describe(verdict), ""]
    failed = [verdict["settings"]["scheme"] for verdict in verdicts if not verdict["passed"]]
    faults, checked, wrong = (
        sum(verdict[part][name] for verdict in verdicts)
        for part, name in (("faults", "injected"), ("rounds", "checked"), ("rounds", "wrong"))
    )
    outcome = f"FAILED under {', '.join(failed)}" if failed else "PASSED under every scheme"
    return [*lines, f"{outcome}: {faults:,} faults, {checked:,} rounds checked, {wrong:,} wrong"]
