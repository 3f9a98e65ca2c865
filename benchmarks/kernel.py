"""The blocked kernel against scikit-learn's loss and gradient, on 400,000×100 with one thread each."""

from collections.abc import Callable
from statistics import median

import numpy as np
from sklearn._loss import HalfBinomialLoss
from sklearn.linear_model._linear_loss import LinearModelLoss

from benchmarks.harness import random_rows, seconds, verdict
from nestcore.batch import Batch, Floats
from nestcore.chunks import allocate, decode_chunk, encode_segments
from nestcore.losses.kernel import Kernel


def scikit_learn_pass(rows: Batch, theta: Floats, threads: int) -> Callable[[], tuple[float, Floats]]:
    loss, targets = LinearModelLoss(HalfBinomialLoss(), fit_intercept=True), rows.labels.astype(float)
    return lambda: loss.loss_gradient(theta[:, 0], rows.features, targets, n_threads=threads)


def main() -> None:
    rows, theta = random_rows(400_000, 100), np.random.default_rng(1).normal(0, 0.1, (101, 1))
    shard = b"".join(encode_segments(rows, 2))
    held = allocate(len(shard))  # as a worker holds it
    held.data[:] = shard
    kernel, theirs = Kernel(decode_chunk(held, 100, 2), 2), scikit_learn_pass(rows, theta, threads=1)
    loss, gradient = theirs()
    np.testing.assert_allclose(kernel.evaluate(theta) / rows.rows, [*gradient, loss], rtol=1e-9)
    passes = (lambda: kernel.evaluate(theta), theirs, lambda: rows.features @ theta[:-1, 0])
    times = [[seconds(one) for one in passes] for _ in range(31)]
    ours_s, theirs_s, read_s = map(median, zip(*times, strict=True))
    print(
        f"kernel {1e3 * ours_s:.1f} ms, scikit-learn {1e3 * theirs_s:.1f} ms, one read {1e3 * read_s:.1f} ms"
    )
    verdict("scikit-learn over the kernel", theirs_s / ours_s, at_least=1.5)


if __name__ == "__main__":
    main()
