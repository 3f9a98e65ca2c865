"""How long a takeover holds training up with default settings, for few rows and for many.

The workers read the data. A frozen leader is the slow case, since only its lease can show that it is gone.
"""

import contextlib
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import verdict
from nestcore.records.rounds import Layout, Round, read_rounds

ROWS, FEATURES = (20_000, 2_000_000), 20
ENDLESS = ["--optimizer=gd", "--learning-rate=0.001", "--tol=0", "--max-iter=1000000000"]
LAYOUT = Layout("nested", 2, 0)


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = {f"x{number}": rng.standard_normal(rows) for number in range(FEATURES)}
    pq.write_table(pa.table(columns | {"label": rng.integers(0, 2, rows)}), path)


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("the cluster has stalled")
        time.sleep(0.1)


def takeovers(folder: Path, rows: int) -> dict[str, tuple[float, float]]:
    """For each fault, the seconds until the next round has ended, and the seconds of rounds run again."""
    write_table(data := folder / "table.parquet", rows)
    addresses, log, figures = [free_address(), free_address()], folder / "out/rounds.jsonl", {}
    job = ["mainnode", data, "--label=label", "--out", log.parent, "--workers=2", "--tolerance=0", *ENDLESS]

    def rounds(since: float = 0.0) -> list[Round]:
        return [one for one in read_rounds(log, LAYOUT) if one.time > since] if log.exists() else []

    with contextlib.ExitStack() as stack:

        def start(*arguments: object) -> "subprocess.Popen[bytes]":
            command = [sys.executable, "-m", "nestgrad", *map(str, arguments)]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        for _ in range(2):
            start("worker", "--connect", ",".join(addresses), "--data-root", data, "--delay-shift=0.02")
        first = start(*job, "--read-by=workers", "--standby", "--listen", addresses[0])
        wait_for(rounds)
        second = start(*job, "--read-by=workers", "--standby", "--listen", addresses[1])
        for name, leader, fault in (("freeze", first, signal.SIGSTOP), ("kill", second, signal.SIGKILL)):
            time.sleep(4)  # for the other to stand by
            leader.send_signal(fault)
            struck_at, before = time.time(), rounds()
            wait_for(partial(rounds, struck_at))
            after = rounds(struck_at)[0]
            repeated = [one.time for one in before if one.number >= after.number]
            figures[name] = (
                after.time + after.latency_s - struck_at,
                struck_at - min(repeated, default=struck_at),
            )
            leader.send_signal(signal.SIGCONT)
    return figures


def main() -> None:
    pauses_s = []
    for rows in ROWS:
        with tempfile.TemporaryDirectory() as folder:
            figures = takeovers(Path(folder), rows)
        for name, (pause_s, repeated_s) in figures.items():
            verdict(f"{rows:,} rows, {name}: until the next round has ended", pause_s, at_most=10, unit=" s")
            verdict(f"{rows:,} rows, {name}: rounds run again", repeated_s, at_most=2, unit=" s")
        pauses_s.append(figures["freeze"][0])
    verdict(f"a takeover with {ROWS[1] // ROWS[0]} times the rows", pauses_s[1] / pauses_s[0])


if __name__ == "__main__":
    main()
