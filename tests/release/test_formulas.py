"""A released worker knows no formula. It is sent finished rows, or is turned away."""

import numpy as np

from tests.support import nestgrad, read_json

TERMS = "bs(age, df=4) + town * code + town:log(weight)"


def test_a_released_worker_beside_one_that_reads_the_files(services, second_release, table):
    job = [table, "--formula", f"claims ~ {TERMS} + offset(log_years)", "--family", "poisson", "--workers", 2]
    nestgrad("train", *job, "--out", services.folder / "today")
    job += ["--scheme", "uncoded", "--linger", 20, "--listen", f"127.0.0.1:{services.port}"]
    main = services.start("mainnode", *job, "--out", services.out)
    root = "--data-root", table.parent
    workers = services.workers(1, *root, program=second_release.program) + services.workers(1, *root)
    assert [worker.wait(120) for worker in workers] == [0, 0], main.log()
    mixed, today = (read_json(out / "model.json") for out in (services.out, services.folder / "today"))
    assert mixed["encoding"] == today["encoding"]
    np.testing.assert_allclose(mixed["coef"], today["coef"], atol=1e-5)
    refused = second_release.run("predict", services.out, table, expect=2)
    assert "upgrade nestgrad" in refused.stderr


def test_the_first_release_is_not_given_a_formulas_offset(services, first_release):
    main = services.main_node("--workers", 1, "--formula", "label ~ a + offset(b)")
    (old,) = services.workers(1, program=first_release.program)
    assert old.wait(120) == 1, main.log()
    assert "upgrade its nestgrad" in old.log()
