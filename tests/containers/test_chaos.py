import os
import signal
from pathlib import Path

import pytest

from tests.containers.compose import compose_program
from tests.containers.engine import CONTAINER_MARKS, copy_project, docker, inspect
from tests.nestgrad.chaos.runs import (
    CORRUPTION,
    EVERY_KIND_ONCE,
    LONG_PAUSE,
    TAKEOVERS,
    chaos,
    chaos_after_first_fault,
    write_scenario,
    write_table,
)
from tests.support import ROOT, nestgrad, wait_until

pytestmark = CONTAINER_MARKS


@pytest.fixture
def environment(request, tmp_path):
    """For a run with this version of Compose, unless Docker has its own plug-in."""

    def environment(version):
        (scratch := tmp_path / "scratch").mkdir()
        path = f"{Path(compose_program(version)).parent}{os.pathsep}{os.environ['PATH']}"
        tag = request.getfixturevalue("image")
        return os.environ | {"NESTGRAD_IMAGE": tag, "PATH": path, "TMPDIR": str(scratch)}

    return environment


def project_of(out):
    """Workers log the relay's name, which begins with the project's."""
    return (out / "logs" / "worker-0.log").read_text().split("-relay:")[0].split()[-1]


def members(project, kind):
    label = f"--filter=label=com.docker.compose.project={project}"
    return docker(kind, "ls", "--quiet", label, *["--all"] * (kind == "container")).split()


def is_removed(project):
    return not any(members(project, kind) for kind in ("container", "network", "volume"))


def test_containers_survive_every_kind_of_fault(tmp_path, environment):
    folder, out = copy_project(tmp_path / "project"), tmp_path / "run $HOME"
    (folder / ".env").write_text("NESTGRAD_DROP=small\n")
    before = set(folder.iterdir())
    table = write_table(tmp_path / "rows $1.csv")
    options = ("--compose=docker-compose.yml", "--scenario=smoke", "--workers=3", "--out", out)
    verdict = chaos(*table, *options, cwd=folder, env=environment("current"))

    assert (verdict["cluster"], verdict["faults"]["by_kind"]) == ("compose", EVERY_KIND_ONCE)
    assert 0 < verdict["error"]["worst"] < 1e-9
    assert all(times["rejoin_s"] for times in verdict["recovery"].values())
    assert verdict["model"]["converged"]
    assert verdict["memory"]["end_mib"] > 20
    assert project_of(out).startswith("nestgrad-chaos-")
    assert is_removed(project_of(out))
    assert set(folder.iterdir()) == before
    assert not list((tmp_path / "scratch").iterdir())


def test_a_standby_container_takes_over(tmp_path, environment):
    scenario = write_scenario(tmp_path, *TAKEOVERS, 'fault = "partition-leader"\nlasts = 0')
    options = (f"--compose={ROOT}/docker-compose.yml", "--scenario", scenario, "--workers=2", "--standby")
    verdict = chaos(*write_table(tmp_path / "rows.csv"), *options, env=environment("current"))
    assert verdict["faults"]["injected"] == 3
    assert verdict["model"]["converged"]


def test_corrupt_containers_are_expelled(tmp_path, environment):
    options = "--compose", ROOT / "docker-compose.yml", "--scenario", write_scenario(tmp_path, CORRUPTION)
    verdict = chaos(*write_table(tmp_path / "rows.csv"), "--workers=2", *options, env=environment("current"))
    assert (verdict["expelled"], verdict["model"]["converged"]) == (2, True)


@pytest.mark.parametrize(("sent", "version"), [(signal.SIGTERM, "1.29"), (signal.SIGKILL, "current")])
def test_no_container_outlives_an_interrupted_run(tmp_path, environment, sent, version):
    out, table = tmp_path / "run", write_table(tmp_path / "rows.csv")
    options = ("--compose", ROOT / "docker-compose.yml", "--scenario", write_scenario(tmp_path, LONG_PAUSE))
    with chaos_after_first_fault(out, *table, "--workers=2", *options, env=environment(version)) as run:
        project = project_of(out)
        containers = inspect(*members(project, "container"))
        assert sorted(c["State"]["Status"] for c in containers) == ["paused", *["running"] * 3]
        assert all(container["HostConfig"]["ReadonlyRootfs"] for container in containers)
        run.send_signal(sent)
        assert "Traceback" not in run.communicate()[1]
    if sent == signal.SIGKILL:
        wait_until(lambda: not list((tmp_path / "scratch").iterdir()), "the sweep")
    assert is_removed(project)


def test_an_image_that_is_not_built_is_named(tmp_path):
    table, environment = write_table(tmp_path / "rows.csv"), os.environ | {"NESTGRAD_IMAGE": "never-built:1"}
    done = nestgrad("chaos", *table, "--compose", ROOT / "docker-compose.yml", expect=2, env=environment)
    assert "the image never-built:1" in done.stderr
