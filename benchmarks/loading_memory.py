"""What loading costs in memory and traffic: when workers read the files, and when local ones map one copy."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness import verdict
from benchmarks.loading_data import table_file
from nestgrad.analysis.experiment import plain_environment

FEATURES, GROUP_ROWS = 100, 25_000


@contextlib.contextmanager
def running(*arguments: object) -> Iterator[psutil.Popen]:
    command = [sys.executable, "-m", "nestgrad", *map(str, arguments)]
    process = psutil.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=plain_environment()
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        process.wait()


def samples(process: psutil.Popen) -> Iterator[None]:
    while process.poll() is None:
        yield
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"this failed: {' '.join(process.args)}")


def high_water_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].partition("kB")[0].strip() or 0) * 1024 / 1e6


def read_by_workers(rows: int) -> float:
    """Returns the main node's peak memory."""
    path = table_file(rows, FEATURES, "parquet", rows // GROUP_ROWS)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as out, contextlib.ExitStack() as stack:
        for _ in range(4):
            stack.enter_context(running("worker", "--connect", address, "--data-root", path.parent))
        job = ["--read-by", "workers", "--workers", 4, "--validation-fraction", 0.1]
        main_node = stack.enter_context(running("mainnode", path, "--out", out, "--listen", address, *job))
        peak_mb = max(high_water_mb(main_node.pid) for _ in samples(main_node))
        summary = json.loads(Path(out, "summary.json").read_text())
    print(f"--read-by workers, {rows:,}×{FEATURES}, 4 workers, loaded in {summary['load_s']:.1f} s")
    verdict("  bytes_served", 100 * summary["bytes_served"] / summary["data_bytes"], at_most=1, unit="%")
    verdict("  the main node's peak", peak_mb, at_most=250, unit=" MB")
    return peak_mb


def mapped(workers: int, tolerance: int) -> None:
    peak_mb, most = 0.0, 0
    with tempfile.TemporaryDirectory() as out:
        job = ["--workers", workers, "--tolerance", tolerance]
        with running("train", table_file(1_000_000, FEATURES, "parquet"), "--out", out, *job) as owner:
            for _ in samples(owner):
                with contextlib.suppress(psutil.Error):
                    processes = [owner, *owner.children(recursive=True)]
                    peak_mb = max(peak_mb, sum(process.memory_full_info().pss for process in processes) / 1e6)
                    most = max(most, len(processes))
        data_mb = json.loads(Path(out, "summary.json").read_text())["data_bytes"] / 1e6
    what = (
        f"{workers} local workers, tolerance {tolerance}, {data_mb:.0f} MB encoded: PSS of {most} processes"
    )
    verdict(what, peak_mb, at_most=round(1.3 * data_mb + 100 * most), unit=" MB")


if __name__ == "__main__":
    small_mb, large_mb = read_by_workers(200_000), read_by_workers(2_000_000)
    verdict("the main node at ten times the rows", large_mb / small_mb, at_most=1.05)
    for shape in ((2, 1), (8, 3), (8, 7)):
        mapped(*shape)
