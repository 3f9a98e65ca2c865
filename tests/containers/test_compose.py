"""`docker compose up`, as users run it."""

import json
import os
import re
import urllib.request
from pathlib import Path

import pytest

from tests import object_store
from tests.containers.compose import NO_FAULTS, VERSIONS, Project
from tests.containers.engine import CONTAINER_MARKS, docker, logs, run, unique_name
from tests.containers.image import the_build
from tests.containers.reference import assert_matches_local_run, write_table
from tests.support import ROOT, free_port, read_json, read_rounds, wait_until

pytestmark = CONTAINER_MARKS

KILL_THE_SERVICE = "kill -9 $(cat /proc/1/task/1/children)"
FOR_SCRIPTS = re.search(r"docker compose (.*--exit-code-from.*)", (ROOT / "docs/compose.md").read_text())[
    1
].split()


def test_the_demo_can_be_watched_and_trains_through_crashes(compose, tmp_path):
    project = compose(PUBLISH_HTTP=f"127.0.0.1:{free_port()}")
    owner = os.getuid() or 4321
    os.chown(project.folder, owner, -1)

    with project.running("up") as up:
        wait_until(lambda: read_rounds(project.out), "the first round", 180)
        (main,) = project.ids("mainnode")
        (page,) = re.findall(r"watch the run at (http://127.0.0.1:\d+/)", logs(main))
        browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with browser.open(page) as index, browser.open(f"{page}api/state") as state:
            assert b"<html" in index.read()
            assert json.load(state)["slots"] == 8
        assert docker("port", main, "8080").startswith("127.0.0.1:")
        assert up.wait(240) == 0

    assert "model: runs/compose/model.json" in logs(main)
    wait_until(lambda: project.exit_codes("mainnode") + project.exit_codes("worker") == [0] * 9, "the end")
    workers = project.containers("worker")
    assert sum(worker["RestartCount"] for worker in workers) > 0
    assert set(re.findall(r"is ready on (\S+)", logs(main))) == {worker["Name"][1:] for worker in workers}
    summary = read_json(project.out / "summary.json")
    assert (summary["settings"]["optimizer"], summary["converged"]) == ("auto", True)
    assert summary["rounds"] * summary["mean_round_s"] > 20, "the injected delays alone should take longer"
    assert_matches_local_run(summary, tmp_path, "sample:breast-cancer")
    assert project.out.stat().st_uid == project.out.parent.stat().st_uid == owner
    assert (project.out / "model.json").stat().st_mode & 0o004
    for container in project.containers("mainnode") + workers:
        assert container["Config"]["User"] == "10001:10001"
        assert container["HostConfig"]["ReadonlyRootfs"]
    assert not any(worker["HostConfig"]["PortBindings"] for worker in workers)


def test_workers_read_own_data_over_mutual_tls_and_the_run_resumes_by_itself(compose, tmp_path):
    project = compose("1.29", ["tls", "mtls"])
    data = write_table(project.folder / "my table.csv")
    run(project.folder / "docker/make-certs.sh", project.folder / "certs")
    job = {"OPTIMIZER": "gd", "LEARNING_RATE": 0.05, "TOL": 0, "MAX_ITER": 150, "C": 0.5, "MAXITER": 5}
    cluster = {"WORKERS": 2, "SCHEME": "cover", "READ_BY": "workers", "DELAY_SHIFT": 0.1}
    lines = "".join(
        f"NESTGRAD_{name}={value}\n" for name, value in (job | cluster | {"DATA": data.name}).items()
    )
    (project.folder / ".env").write_text((project.folder / ".env.example").read_text() + lines)

    with project.running("up", "--scale", "worker=3") as up:
        (main,) = wait_until(lambda: project.ids("mainnode"), "the main node", 120)
        wait_until(lambda: len(read_rounds(project.out)) > 20, "a checkpoint's worth of rounds", 120)
        docker("exec", main, "sh", "-c", KILL_THE_SERVICE, expect=None)
        assert up.wait(120) == 0

    assert project.exit_codes("mainnode") + project.exit_codes("worker") == [0] * 4
    assert "(join token, mutual TLS)" in logs(main)
    assert "resuming after round" in logs(main)
    everything = project("logs")
    assert everything.count("in .env, NESTGRAD_MAXITER is not a setting") == 1
    (mount,) = [
        mount for mount in project.containers("worker")[0]["Mounts"] if mount["Destination"] == "/data"
    ]
    assert not mount["RW"]
    docker("cp", f"{main}:/state/token", tmp_path)
    assert len(token := (tmp_path / "token").read_text()) >= 32
    assert token not in everything + docker("inspect", *project.ids())
    summary = read_json(project.out / "summary.json")
    assert (summary["settings"]["scheme"], summary["settings"]["workers"]) == ("cover", 2)
    assert summary["bytes_served"] == 0
    flags = "--optimizer gd --learning-rate 0.05 --tol 0 --max-iter 150 --C 0.5"
    assert_matches_local_run(summary, tmp_path, data, *flags.split())


@pytest.mark.parametrize("version", VERSIONS)
def test_the_command_for_scripts_ends_with_the_exit_code_of_the_run(compose, version):
    job = {"OPTIMIZER": "gd", "TOL": 0, "MAX_ITER": 100, "DELAY_SHIFT": 0.1}
    project = compose(version, DATA="table.csv", WORKERS=2, MAINNODE_RESTARTS=1, LINGER=0, **job)
    write_table(project.folder / "table.csv")

    with project.running(*FOR_SCRIPTS) as up:
        wait_until(
            lambda: any(len(each["responders"]) == 2 for each in read_rounds(project.out)),
            "both workers",
            120,
        )
        docker("pause", paused := project.ids("worker")[0])
        assert up.wait(120) == 0
    assert "model: runs/compose/model.json" in logs(*project.ids("result"))
    assert "(paused, frozen or cut off)" in (log := logs(*project.ids("mainnode")))
    assert "its connection broke" not in log
    docker("unpause", paused, expect=None)
    results = [project.out / name for name in ("model.json", "summary.json", "rounds.jsonl")]
    first = [file.read_bytes() for file in results]

    project.set(C=5)
    assert project(*FOR_SCRIPTS, expect=2).count("error: cannot resume the run") == 1
    assert [file.read_bytes() for file in results] == first

    project("down", "-v")
    assert f"{project.name}_state" not in docker("volume", "ls", "--quiet"), "the token is left behind"


def test_a_plain_up_uses_a_bucket_and_ends_although_a_worker_is_paused(compose, tmp_path):
    """The store is one more container, and names are never looked up outside."""
    job = {"OPTIMIZER": "gd", "TOL": 0, "MAX_ITER": 100, "DELAY_SHIFT": 0.1, "READ_BY": "workers"}
    project = compose(
        overlays=["store"], DATA="s3://bucket/table/*.csv", OUT="s3://bucket/run", WORKERS=2, **job
    )
    project.environment |= object_store.client_variables("http://store:9000")
    assert "set NESTGRAD_OFFLINE=false" in with_store(project, write_table(tmp_path / "part.csv"))(
        "up", "mainnode"
    )

    project("down")
    project.set(OFFLINE="false")
    with project.running("up") as up:
        (main,) = wait_until(lambda: project.ids("mainnode"), "the main node", 120)
        wait_until(lambda: logs(main).count("is ready on") == 2, "both workers", 180)
        docker("pause", project.ids("worker")[0])
        assert up.wait(180) == 0
    assert "read by the workers" in logs(main)
    assert "model: s3://bucket/run/model.json" in logs(main)


def with_store(project, table):
    """Adds an S3 server that holds the table."""
    command, variables = object_store.server_command(Path("/tmp"), "0.0.0.0", 9000)
    fill = (
        "from pyarrow import fs; store = fs.S3FileSystem(endpoint_override='http://127.0.0.1:9000',"
        " allow_bucket_creation=True); store.create_dir('bucket');"
        " fs.copy_files('/part.csv', 'bucket/table/part.csv', destination_filesystem=store)"
    )
    store = {
        "image": project.environment["NESTGRAD_IMAGE"],
        "entrypoint": ["/minio", *command[1:]],
        "environment": variables | object_store.client_variables("http://127.0.0.1:9000"),
        "volumes": [f"{os.path.realpath(command[0])}:/minio:ro", f"{table}:/part.csv:ro"],
        "healthcheck": {
            "test": f'test -e /tmp/full || (python -c "{fill}" && touch /tmp/full)',
            "interval": "3s",
            "retries": 30,
        },
        "attach": False,
    }
    own = {"dns": ["127.0.0.1"]}
    main = own | {"depends_on": {"store": {"condition": "service_healthy"}}}
    services = {"store": store | own, "mainnode": main, "worker": own}
    (project.folder / "docker-compose.store.yml").write_text(json.dumps({"services": services}))
    return project


def test_the_profile_failover_shows_a_takeover(compose, tmp_path):
    project = compose(WORKERS=2, OPTIMIZER="lbfgs", DELAY_SHIFT=0.5, DELAY_RATE="", CRASH_PROB="")
    output = project("--profile", "failover", "up", timeout=400)
    assert "the demo freezes this main node" in output
    assert re.search("steps down: .* has taken over as epoch", output)
    assert "resuming after round" in output
    assert project.exit_codes("mainnode") + project.exit_codes("standby") == [0, 0]
    assert_matches_local_run(read_json(project.out / "summary.json"), tmp_path, "sample:breast-cancer")


def test_own_data_gets_no_faults_and_a_second_up_keeps_the_run(compose):
    project = compose(DATA="table.csv", WORKERS=1, LINGER=0, OPTIMIZER="gd", TOL=0, MAX_ITER=100)
    write_table(project.folder / "table.csv")
    project("up")
    assert min(each["latency_s"] for each in read_rounds(project.out)) < 0.5, (
        "the demo's delay is at least this"
    )
    model = (project.out / "model.json").read_bytes()

    assert "already finished" in project("up")
    assert project.exit_codes("mainnode") + project.exit_codes("worker") == [0, 0]
    assert (project.out / "model.json").read_bytes() == model


@pytest.mark.parametrize(
    ("version", "settings", "error"),
    [
        ("current", {"FAIL_PROB": 2}, "--fail-prob must be"),
        ("current", {"SCHEME": "covr"}, "'covr' is not one of"),
        ("1.29", {"DATA": "sample:iris", "LABEL": "lable"}, "lable"),
        ("1.29", {"DATA": "/home/someone/table.csv"}, "must be a path relative to NESTGRAD_DATA_DIR"),
    ],
)
def test_a_mistake_in_the_settings_is_told_once_and_up_ends(compose, version, settings, error):
    project = compose(version, WORKERS=1, MAINNODE_RESTARTS=1, **settings)
    output = project("up")
    assert output.count(error) == 1
    assert error in [line for line in output.splitlines() if " |" in line][-1]
    wait_until(lambda: project.exit_codes("mainnode") + project.exit_codes("worker") == [2, 0], "the end")
    assert {path.name for path in project.out.iterdir()} <= {".lock"}


def test_a_stranger_is_refused_and_stop_is_clean(compose):
    project = compose(
        "current", ["ports"], WORKERS=2, TOLERANCE=0, PUBLISH_GRPC="127.0.0.1:", PUBLISH_HTTP="127.0.0.1:"
    )
    project("up", "--detach", "--scale", "worker=1")
    (main,), (worker,) = project.ids("mainnode"), project.ids("worker")
    wait_until(lambda: "is ready" in logs(main), "the worker")

    stranger = ["run", "--rm", "--no-deps", "-T", "-e", "NESTGRAD_TOKEN=guess", "worker"]
    assert "the join token is missing or wrong" in project(*stranger, expect=1)
    assert docker("port", main, "8080").startswith("127.0.0.1:")
    for container in project.containers("mainnode") + project.containers("worker"):
        check = container["Config"]["Healthcheck"]["Test"][1:]
        docker("exec", container["Id"], *check)
    docker("exec", "-e", "NESTGRAD_HTTP=127.0.0.1:1", worker, *check, expect=1)

    project("stop")
    assert project.exit_codes("mainnode") + project.exit_codes("worker") == [143, 143]
    assert (project.out / "checkpoint.npz").exists()
    assert not any(path.is_dir() for path in project.out.iterdir())


@pytest.mark.skipif("NESTGRAD_IMAGE" in os.environ, reason="NESTGRAD_IMAGE asks for no build")
def test_up_builds_a_missing_image(request):
    """The layers of the tests' own image make this build short."""
    build, tag = the_build(request.session), unique_name()
    project = Project(
        build.folder, tag, "1.29", BASE_IMAGE=build.base, DATA="sample:iris", WORKERS=1, **NO_FAULTS
    )
    try:
        project("up", timeout=600)
        assert read_json(project.out / "summary.json")["converged"]
    finally:
        project.close()
        docker("rmi", tag, expect=None)
