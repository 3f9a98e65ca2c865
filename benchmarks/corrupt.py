"""Many fits on real workers, one of which is corrupt. No model may be wrong, and no honest worker blamed.

Each fit draws its table, scheme, tolerance, optimiser, `verify` and `--corrupt-prob`, and is compared with
scikit-learn's. The first argument is the number of fits.
"""

import contextlib
import logging
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import verdict
from nestcore.delays import Faults
from nestcore.errors import RunError
from nestcore.wire.access import Address
from nestgrad import Cluster, CodedLogisticRegression
from nestgrad.worker.service import WorkerSettings, run_worker

WORKERS, LIAR = 4, "corrupt"
_PROCESSES = multiprocessing.get_context("forkserver")


def _work(address: str, name: str, corrupt_prob: float) -> None:
    logging.disable(logging.CRITICAL)
    faults = Faults(corrupt_prob=corrupt_prob)
    with contextlib.suppress(RunError):  # how it ends when it is expelled
        run_worker(WorkerSettings(Address.parse(address, "address"), faults=faults, name=name))


@contextlib.contextmanager
def worker(cluster: Cluster, name: str, corrupt_prob: float = 0.0) -> Iterator[None]:
    server = cluster._start()[0]

    def wait_until_connected_is(wanted: bool) -> None:
        while any(view.name == name for view in server.snapshot()) != wanted:
            time.sleep(0.005)

    process = _PROCESSES.Process(target=_work, args=(cluster.address, name, corrupt_prob), daemon=True)
    process.start()
    try:
        wait_until_connected_is(True)
        yield
    finally:
        process.kill()
        process.join()
        wait_until_connected_is(False)


def one_fit(cluster: Cluster, seed: int) -> Counter[str]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((600, 8)) + rng.standard_normal((600, 1))
    scores = X @ rng.standard_normal((8, rng.choice([2, 3]))) / 3
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = CodedLogisticRegression(
        scheme=str(rng.choice(["nested", "cover", "fixed", "pool"])),
        tolerance=int(rng.choice([1, 2])),
        solver=str(rng.choice(["auto", "lbfgs"])),
        verify=str(rng.choice(["final", "final", "every"])),
        random_state=seed,
        cluster=cluster,
    )
    with worker(cluster, LIAR, rng.choice([0.1, 0.5, 1.0])), warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    is_wrong = not model.converged_ or np.abs(model.coef_ - expected.coef_).max() > 1e-4
    blamed = len(set(model.wrong_workers_) - {LIAR})
    if is_wrong or blamed:
        print(f"fit {seed} failed: {model!r} named {model.wrong_workers_}", flush=True)
    return Counter(wrong=int(is_wrong), blamed=blamed, caught=int(LIAR in model.wrong_workers_))


def main(fits: int = 200) -> None:
    _PROCESSES.set_forkserver_preload(
        ["benchmarks.harness", "nestgrad.estimator", "nestgrad.worker.service", "sklearn.linear_model"]
    )
    with Cluster(WORKERS, listen="127.0.0.1:0") as cluster, contextlib.ExitStack() as honest:
        for number in range(WORKERS - 1):
            honest.enter_context(worker(cluster, f"honest {number}"))
        seen = Counter[str]()
        for seed in range(fits):
            seen += one_fit(cluster, seed)
            if seed % 20 == 19:
                print(f"after {seed + 1} fits: {dict(seen)}", flush=True)
    print(f"{fits} fits; the corrupt worker lied in a verified round and was expelled in {seen['caught']}")
    verdict("wrong models", seen["wrong"], at_most=0, unit="")
    verdict("honest workers blamed", seen["blamed"], at_most=0, unit="")
    sys.exit(bool(seen["wrong"] or seen["blamed"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
