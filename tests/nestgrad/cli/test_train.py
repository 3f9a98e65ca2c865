"""`nestgrad train`, as a user runs it."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.support import NESTGRAD, nestgrad, read_json, read_rounds, wait_until

ENDLESS = ["--optimizer", "gd", "--tol", 0, "--max-iter", 10**9]


def train(services, *arguments, **options):
    return nestgrad("train", services.data, "--label", "label", "--out", services.out, *arguments, **options)


def theta_of(folder):
    model = read_json(folder / "model.json")
    return np.append(model["coef"], model["intercept"])


def gone(processes):
    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))


def test_reaches_the_optimum_of_the_bundled_data_and_writes_its_files(tmp_path):
    done = nestgrad("train", "sample:breast-cancer", "--out", tmp_path)
    summary, rounds = read_json(tmp_path / "summary.json"), read_rounds(tmp_path)
    assert (summary["format"], summary["converged"], summary["rows"]) == (1, True, 569)
    assert summary["objective"] == pytest.approx(0.0945423747, rel=1e-6)
    assert summary["log_loss"] == pytest.approx(0.08834481, rel=1e-5)
    assert [line["round"] for line in rounds] == list(range(1, summary["rounds"] + 1))
    assert len(rounds) <= 20
    assert rounds[0].keys() >= {"format", "latency_s", "layer", "responders", "retries", "objective"}
    assert done.stdout.startswith("converged after")
    assert "round 1: objective 0.66031635" in done.stderr  # the best model without features
    assert not (tmp_path / ".spool").exists()


@pytest.mark.parametrize("scheme", ["nested", "cover", "fixed", "uncoded"])
def test_gd_tracks_single_process_descent_under_delays(services, scheme):
    job = ["--scheme", scheme, "--workers", 8, "--optimizer", "gd", "--learning-rate", 0.5, "--tol", 0]
    done = train(services, *job, "--max-iter", 30, "--delay-shift", 0.001, "--delay-rate", 200)
    np.testing.assert_allclose(theta_of(services.out), services.descent(30, 0.5), rtol=1e-9)
    layers = [line["layer"] for line in read_rounds(services.out)]
    assert len(layers) == 30
    assert set(layers) == {"fixed": {3}, "uncoded": {0}}.get(scheme) or len(set(layers)) > 1
    assert "NOT converged" in done.stdout
    assert read_json(services.out / "summary.json")["converged"] is False


def test_crashed_workers_are_restarted_and_lost_rounds_are_counted(services):
    job = ["--workers", 3, "--optimizer", "gd", "--learning-rate", 0.5, "--tol", 0, "--max-iter", 25]
    done = train(services, *job, "--crash-prob", 0.15, "--fail-prob", 0.25)
    np.testing.assert_allclose(theta_of(services.out), services.descent(25, 0.5), rtol=1e-9)
    assert done.stderr.count(" lost ") > 3
    retries = sum(line["retries"] for line in read_rounds(services.out))
    assert read_json(services.out / "summary.json")["retries"] == retries > 0


@pytest.mark.parametrize(("workers", "tolerance"), [(1, 0), (5, 4), (256, 7)])
def test_any_cluster_size_even_with_more_workers_than_rows(services, workers, tolerance):
    job = ["--optimizer", "gd", "--learning-rate", 0.5, "--tol", 0, "--max-iter", 3]
    train(services, *job, "--workers", workers, "--tolerance", tolerance)
    np.testing.assert_allclose(theta_of(services.out), services.descent(3, 0.5), rtol=1e-7)


def test_a_model_with_two_million_features_trains(tmp_path):
    rows = (f"{row % 2} {1 + row % 2}:1 {10 + row * 9973}:0.5 2000000:1\n" for row in range(200))
    (tmp_path / "wide.svm").write_text("".join(rows))
    nestgrad("train", tmp_path / "wide.svm", "--out", tmp_path / "out", "--workers", 2, "--tol", 1e-4)
    coef = read_json(tmp_path / "out/model.json")["coef"][0]
    assert read_json(tmp_path / "out/summary.json")["converged"]
    assert len(coef) == 2_000_000
    assert coef[0] < -1 < 1 < coef[1]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_the_command_not_even_a_stopped_one(services, ending):
    command = services.start(
        "train", services.data, "--label", "label", "--out", services.out, "--workers", 3, *ENDLESS
    )
    services.more_rounds(3)
    family = psutil.Process(command.pid).children(recursive=True)
    assert len(family) == 4
    family[-1].suspend()
    command.send_signal(ending)
    assert command.wait(30) == (-ending if ending == signal.SIGKILL else 128 + ending)
    wait_until(lambda: gone(family), "the workers to go")
    assert (services.out / "checkpoint.npz").exists()


def test_says_so_when_the_supervisor_is_killed(services):
    command = services.start("train", services.data, "--label", "label", "--out", services.out, *ENDLESS)
    services.more_rounds(3)
    family = psutil.Process(command.pid).children(recursive=True)
    family[0].kill()
    assert command.wait(30) == 1
    assert "the local workers stopped" in command.log()
    assert gone(family)


def test_a_finished_run_is_replaced_only_on_request(services):
    train(services)
    first = (services.out / "model.json").read_bytes()
    assert "holds a finished run" in train(services, "--C", 0.1, expect=2).stderr
    assert "already finished" in train(services, "--resume").stderr
    assert "no column" in train(services, "--overwrite", "--drop", "absent", expect=2).stderr
    assert (services.out / "model.json").read_bytes() == first
    train(services, "--C", 0.1, env={**os.environ, "NESTGRAD_OVERWRITE": "1"})
    assert (services.out / "model.json").read_bytes() != first
    assert read_rounds(services.out)[-1]["round"] == len(read_rounds(services.out))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--workers", 0], "--workers must be from 1 to 256"),
        (["--workers", 4, "--tolerance", 4], "--tolerance must be from 0 to 3"),
        (["--C", "nan"], "--C must be above 0"),
        (["--learning-rate", 1], "gd or nesterov"),
        (["--fail-prob", 1], "no round could ever end"),
        (["--label", "absent"], "absent"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(services, arguments, message):
    done = train(services, *arguments, expect=2)
    (line,) = done.stderr.splitlines()
    assert message in line
    assert not services.out.exists()


def test_a_missing_file_and_a_port_in_use_are_named(tmp_path):
    assert (
        "absent.csv" in nestgrad("train", tmp_path / "absent.csv", "--out", tmp_path / "out", expect=2).stderr
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        done = nestgrad("mainnode", "sample:iris", "--out", tmp_path / "out", "--listen", listen, expect=2)
    assert (
        done.stderr == f"error: cannot listen on {listen}: address already in use; choose another --listen\n"
    )


def test_divergence_is_blamed_on_the_optimiser(services):
    done = train(services, "--optimizer", "gd", "--learning-rate", 1e9, expect=1)
    assert "the optimiser diverged" in done.stderr
    assert " lost " not in done.stderr
    assert not (services.out / "model.json").exists()


def test_a_worker_py_in_the_working_directory_breaks_nothing(services):
    (services.folder / "worker.py").write_text("raise SystemExit('the wrong worker')\n")
    module = [sys.executable, "-m", "nestgrad"]
    options = {"cwd": services.folder, "env": {**os.environ, "PYTHONPATH": "."}}
    subprocess.run([*module, "train", "data.csv", "--label", "label", "--out", "out"], check=True, **options)
    lonely = [*module, "worker", "--connect", f"127.0.0.1:{services.port}", "--connect-timeout", "0.1"]
    assert (
        "no main node" in subprocess.run(lonely, cwd=services.folder, capture_output=True, text=True).stderr
    )


def test_a_terminal_gets_the_live_view(services):
    screen, terminal = pty.openpty()
    command = [NESTGRAD, "train", services.data, "--label", "label", "--out", services.out, "--workers", "3"]
    environment = {**os.environ, "TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "100"}
    process = subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file:
        try:
            while chunk := file.read(65536):
                shown += chunk
        except OSError:  # how Linux says that the other side has closed
            pass
    assert process.wait() == 0
    text = re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())
    for part in (r"objective +0\.\d+", r"round time +[\d.]+ ms", r"layer +\d", r"slot 2 +[■▪·]{2}"):
        assert re.search(part, text), text
