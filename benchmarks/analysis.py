"""How long the largest calculations take as whole commands, start-up included."""

import statistics
import subprocess
import sys
import time

from nestgrad.analysis.experiment import plain_environment
from nestgrad.report.text import duration, table

PAPER = "--delay-shift 0.5 --delay-rate 0.5 --signal-delay 0.1 --fail-prob 0.05"
COMMANDS = (
    "latency --scheme nested --workers 8 --tolerance 3",
    "latency --scheme nested --workers 256 --tolerance 15",
    "latency --scheme all --workers 256 --tolerance 15",
    "plan --workers 8",
    "plan --workers 256",
    "plan --workers 1024",
)
REPEATS = 3


def time_command(arguments: str) -> float:
    command = [sys.executable, "-P", "-m", "nestgrad", *arguments.split(), *PAPER.split()]
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=plain_environment())
    return time.perf_counter() - start


def main() -> None:
    rows = []
    for arguments in COMMANDS:
        times_s = [time_command(arguments) for _ in range(REPEATS)]
        rows.append([f"nestgrad {arguments}", duration(statistics.median(times_s)), duration(max(times_s))])
    print(table([f"At the paper's delays, {REPEATS} times each", "median", "slowest"], rows))


if __name__ == "__main__":
    main()
