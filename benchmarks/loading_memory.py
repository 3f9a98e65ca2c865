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
import pyarrow.parquet

from benchmarks.harness import verdict
from benchmarks.tables import TABLES, cached
from nestgrad.analysis.experiment import plain_environment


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


def repeated(table: str, rows: int, times: int) -> Path:
    """The same rows again and again, so that the levels stay the same. Each time is eight row groups."""

    def write(path: Path) -> None:
        once = pyarrow.parquet.read_table(TABLES[table].file(rows))
        pyarrow.parquet.write_table(pyarrow.concat_tables([once] * times), path, row_group_size=rows // 8)

    return cached(f"{table}-{rows}-times-{times}.parquet", write)


def read_by_workers(path: Path) -> float:
    """Returns the main node's peak memory."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as out, contextlib.ExitStack() as stack:
        for _ in range(4):
            stack.enter_context(running("worker", "--connect", address, "--data-root", path.parent))
        job = ["--read-by", "workers", "--workers", 4, "--validation-fraction", 0.1, "--tol", 1e-3]
        main_node = stack.enter_context(running("mainnode", path, "--out", out, "--listen", address, *job))
        peak_mb = max(high_water_mb(main_node.pid) for _ in samples(main_node))
        summary = json.loads(Path(out, "summary.json").read_text())
    print(
        f"--read-by workers, {path.name}, {summary['features']:,} features, 4 workers, "
        f"loaded in {summary['load_s']:.1f} s"
    )
    verdict("  bytes_served", 100 * summary["bytes_served"] / summary["data_bytes"], at_most=1, unit="%")
    verdict("  the main node's peak", peak_mb, unit=" MB")
    return peak_mb


def mapped(workers: int, tolerance: int) -> None:
    peak_mb, most = 0.0, 0
    with tempfile.TemporaryDirectory() as out:
        job = ["--workers", workers, "--tolerance", tolerance]
        with running("train", TABLES["dense"].file(), "--out", out, *job) as owner:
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
    for name, count in (("dense", 200_000), ("clicks", 1_000_000)):
        small_mb, large_mb = (read_by_workers(repeated(name, count, times)) for times in (1, 10))
        verdict("the main node at ten times the rows", large_mb / small_mb, at_most=1.05)
    for shape in ((2, 1), (8, 3), (8, 7)):
        mapped(*shape)
