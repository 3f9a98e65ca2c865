"""Runs written by a plain simulation of the delay model, which shares no code with the analysis."""

import json
import math
import random
from dataclasses import asdict, replace

from nestcore.delays import Faults
from nestcore.records.rounds import Layout
from nestcore.records.run import read_run
from nestcore.schemes.pool import Pool

START = 1_700_000_000.0


def responders(scheme, tolerance, done):
    """The slots used and the deepest layer, if `done` tasks per slot end the round; otherwise None."""
    workers = len(done)
    if scheme == "cover":
        covered = {(slot + task) % workers for slot in range(workers) for task in range(done[slot])}
        return ([s for s in range(workers) if done[s]], max(done) - 1) if len(covered) == workers else None
    for layer in range(tolerance + 1) if scheme == "nested" else [tolerance]:
        slots = [slot for slot in range(workers) if done[slot] > layer]
        if len(slots) >= workers - layer:
            return slots, layer
    return None


def play(scheme, tolerance, progress):
    """The time, responders and layer of a round with these flags; None if it cannot finish."""
    done = [0] * len(progress)
    for time, slot in sorted((time, slot) for slot, flags in enumerate(progress) for time in flags):
        done[slot] += 1
        if ending := responders(scheme, tolerance, done):
            return time, *ending
    return None


def write_run(
    folder, faults, scheme="nested", workers=8, tolerance=3, rounds=40, trip_s=0.0, jitter_s=0.0, **header
):
    """A finished run's folder. Each flag takes `trip_s` to arrive, and so does the answer to Terminate."""
    seed, signals = 7, scheme in ("nested", "cover")
    tolerance = 0 if scheme == "uncoded" else tolerance
    noise, clock, lines = random.Random(seed), START, []

    def flags(slot, number, attempt, start):
        draw = faults.draw(seed, slot, number, attempt, tolerance + 1)
        start += faults.round_delay_s(signals) + trip_s
        ends = [start + sum(draw.task_delays_s[: task + 1]) for task in range(tolerance + 1)]
        return [] if draw.silent else sorted(end + noise.random() * jitter_s for end in ends)

    for number in range(1, rounds + 1):
        attempt, ending = -1, None
        while not ending:
            attempt += 1
            start = attempt * 10 * (faults.delay_shift + 1 / faults.delay_rate)
            progress = [flags(slot, number, attempt, start) for slot in range(workers)]
            ending = play(scheme, tolerance, progress)
        decided, slots, layer = ending
        latency = decided + (trip_s if signals else 0)
        lines.append(
            {
                "format": 1,
                "round": number,
                "time": clock,
                "latency_s": latency,
                "decided_s": decided,
                "layer": layer,
                "responders": slots,
                "retries": attempt,
                "objective": 0.1 + 0.6 / number,
                "progress_s": [[time for time in slot if time <= latency] for slot in progress],
                "absent": [],
                "overdue": [],
                "events": [],
            }
        )
        clock += latency
    run = {
        "format": 1,
        "data": "sample:iris",
        "rows": 150,
        "features": 2,
        "classes": 2,
        "data_bytes": 8000,
        "settings": {
            "workers": workers,
            "tolerance": tolerance,
            "scheme": scheme,
            "optimizer": "gd",
            "seed": seed,
        },
        "faults": {name: None if value == math.inf else value for name, value in asdict(faults).items()},
    }
    if header.pop("remote", False):
        run["faults"] = None
    run |= header
    outcome = {
        "converged": False,
        "reason": "reached --max-iter",
        "log_loss": 0.1,
        "objective": lines[-1]["objective"],
        "wall_s": clock - START,
        "validation": None,
    }
    model = {"format": 1, "classes": ["no", "yes"], "features": ["age", "height"], "coef": [[0.5, -2.0]]}
    folder.mkdir(parents=True)
    for name, content in {"run": run, "summary": run | outcome, "model": model}.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    write_lines(folder / "rounds.jsonl", lines)
    return folder


def write_lines(path, lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


def edit_round(folder, number, **changes):
    path = folder / "rounds.jsonl"
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    lines[number - 1] |= changes
    write_lines(path, lines)
    return lines[number - 1]


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


PAPER = Faults(delay_shift=0.5, delay_rate=0.5, signal_delay=0.1, fail_prob=0.05)


def pool_run(folder, faults, rounds, trip_s=0.0):
    """A run of `pool` on 8 workers at tolerance 3, whose log has each worker's flags for its own groups."""
    run, pool, lines = read_run(write_run(folder, faults, rounds=1)), Pool(8, 3), []
    for number in range(1, rounds + 1):
        delays = [faults.draw(run.seed, slot, number, 0, 4).task_delays_s for slot in range(8)]
        start = faults.round_delay_s(signals=True)
        decided = start + pool.simulate(delays)
        flags = [
            [at for group in range(1, 9) if (at := start + group * own / 8) <= decided] for own, *_ in delays
        ]
        changes = {"latency_s": decided + trip_s, "decided_s": decided, "progress_s": flags, "retries": 0}
        lines.append(replace(run.rounds[0], number=number, layout=Layout("pool", 8, 3), groups=8, **changes))
    return replace(run, scheme="pool", rounds=lines)
