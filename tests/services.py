"""Real main nodes and workers as processes, for tests that do things to them while they run."""

import subprocess

import numpy as np
from scipy.special import expit

from tests.support import NESTGRAD, free_port, read_rounds, wait_until


class Services:
    def __init__(self, folder):
        self.folder, self.out, self.port = folder, folder / "out", free_port()
        self.processes = []
        rng = np.random.default_rng(0)
        self.X = rng.standard_normal((203, 4))
        self.y = (rng.random(203) < expit(self.X @ [1, -2, 0.5, 0])).astype(int)
        self.data = folder / "data.csv"
        np.savetxt(self.data, np.c_[self.X, self.y], "%.17g", ",", header="a,b,c,d,label", comments="")

    def descent(self, steps, rate):
        """Plain gradient descent in this process, at C = 1: the coefficients, then the intercept."""
        X, theta = np.c_[self.X, np.ones(len(self.y))], np.zeros(5)
        for _ in range(steps):
            theta -= rate * (X.T @ (expit(X @ theta) - self.y) + np.append(theta[:-1], 0)) / len(self.y)
        return theta

    def start(self, *arguments, program=(NESTGRAD,), **options):
        log = self.folder / f"process-{len(self.processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen([*program, *map(str, arguments)], stdout=file, stderr=file, **options)
        process.log = log.read_text
        self.processes.append(process)
        return process

    def main_node(self, *arguments, **options):
        place = ["--label", "label", "--out", self.out, "--listen", f"127.0.0.1:{self.port}"]
        return self.start("mainnode", self.data, *place, *arguments, **options)

    def workers(self, count, *arguments, **options):
        command = ["worker", "--connect", f"127.0.0.1:{self.port}", *arguments]
        return [self.start(*command, **options) for _ in range(count)]

    def more_rounds(self, count):
        """Wait for this many further rounds, and return them."""
        before = len(read_rounds(self.out))
        wait_until(lambda: len(read_rounds(self.out)) >= before + count, f"{count} more rounds")
        return read_rounds(self.out)[before:]

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        for process in self.processes:
            assert "Traceback" not in process.log(), process.log()
