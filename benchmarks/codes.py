"""The bytes that tables with text columns take on disk, on the wire and in a worker, against release 183e760.

The main node reads the file and sends every row to one worker, for one iteration. The disk counts at its
fullest. A worker counts at its largest, less what it takes for a thousand rows.
"""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import releases
from benchmarks.harness import verdict
from benchmarks.tables import TABLES, Table
from nestgrad.analysis.experiment import plain_environment


class Bytes(NamedTuple):
    disk: int
    wire: int
    worker: int


def on_disk(folder: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return sum(512 * path.stat().st_blocks for path in folder.rglob("rows-*"))
    return 0


def high_water(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].partition("kB")[0].strip() or 0)


def measure(code: Path, table: Table, rows: int | None) -> Bytes:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as out, contextlib.ExitStack() as stack:

        def start(*arguments: object) -> subprocess.Popen[bytes]:
            quiet, command = subprocess.DEVNULL, releases.command(code, *arguments)
            process = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=plain_environment())
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        job = f"--family {table.family} --read-by mainnode --workers 1 --optimizer gd --max-iter 1 --tol 0"
        # In a thousand rows, the columns with most levels would look like IDs.
        declared = ["--categorical", "c5,c6,c7,c8,c9"] if rows else []
        main_node = start(
            "mainnode", table.file(rows), "--out", out, "--listen", address, *job.split(), *declared
        )
        worker, disk, memory = start("worker", "--connect", address), 0, 0
        while main_node.poll() is None:
            disk, memory = max(disk, on_disk(Path(out))), max(memory, high_water(worker.pid))
            time.sleep(0.01)
        if main_node.returncode:
            sys.exit(f"the run of {code} on {table.name} failed")
        return Bytes(disk, json.loads(Path(out, "summary.json").read_text())["bytes_served"], memory)


def growth(code: Path, table: Table) -> Bytes:
    whole = measure(code, table, None)
    return whole._replace(worker=whole.worker - measure(code, table, 1000).worker)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release = releases.extract("183e760", Path(folder))
        for table in (TABLES["insurance"], TABLES["clicks"]):
            before, today = growth(release, table), growth(releases.TODAY, table)
            for place, old, new in zip(Bytes._fields, before, today, strict=True):
                verdict(
                    f"{table.name}, {place}: {new / 1e6:.0f} MB over {old / 1e6:.0f} MB",
                    new / old,
                    at_most=0.4,
                )


if __name__ == "__main__":
    main()
