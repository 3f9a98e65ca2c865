"""What the Compose files say. This needs no engine."""

import re

import pytest
import yaml

from nestcore.version import VERSION
from nestgrad.cli import mainnode, worker
from nestgrad.cli.environment import KNOWN
from tests.support import ROOT

COMPOSE_FILE = (ROOT / "docker-compose.yml").read_text()
SET_BY_THE_FILES = {
    "LISTEN",
    "HTTP",
    "INSECURE",
    "TOKEN_FILE",
    "TLS_CERT",
    "TLS_KEY",
    "TLS_CA",
    "WORK_DIR",
    "STANDBY",
}


@pytest.mark.parametrize(("service", "command"), [("mainnode", mainnode.command), ("worker", worker.command)])
def test_every_option_is_passed_on(service, command):
    options = {option.envvar for option in command.params} - {f"NESTGRAD_{name}" for name in SET_BY_THE_FILES}
    passed = yaml.safe_load(COMPOSE_FILE)["services"][service]["environment"]
    assert not options - passed.keys(), "add these to docker-compose.yml"
    assert {name for name in passed if name.startswith("NESTGRAD_")} <= KNOWN


def test_the_example_sets_only_what_is_read():
    names = re.findall(r"^#?(\w+)=", (ROOT / ".env.example").read_text(), re.MULTILINE)
    assert names
    assert set(names) <= set(re.findall(r"NESTGRAD_\w+", COMPOSE_FILE))


def test_the_image_is_tagged_with_the_release():
    text = COMPOSE_FILE + "".join(file.read_text() for file in (ROOT / "k8s").rglob("*.yaml"))
    assert set(re.findall(r"nestgrad:(\d[\d.]*)", text)) == {VERSION}
