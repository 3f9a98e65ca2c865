import json
import os
import re

import click
import pytest

from nestgrad.cli.environment import KNOWN, OPTIONS, unknown_variables
from nestgrad.cli.main import program
from tests.support import ROOT, nestgrad


def test_the_list_has_the_options_of_every_command_and_no_others():
    context = click.Context(program)
    commands = [program.get_command(context, name) for name in program.list_commands(context)]
    variables = {parameter.envvar for command in commands for parameter in command.params} - {None}
    assert {f"NESTGRAD_{name}" for name in OPTIONS.split()} == variables


def test_the_variables_of_compose_are_known():
    text = "".join(file.read_text() for file in ROOT.glob("docker-compose*.yml"))
    assert set(re.findall(r"NESTGRAD_\w+", text)) <= KNOWN


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("NESTGRAD_MAXITER", "NESTGRAD_MAX_ITER"),
        ("NESTGRAD_TOKN", "NESTGRAD_TOKEN"),
        ("NESTGRAD_c", "NESTGRAD_C"),
        ("nestgrad_workers", "NESTGRAD_WORKERS"),
        ("NESTGRAD_DATADIR", "NESTGRAD_DATA_DIR"),
    ],
)
def test_the_nearest_name_is_offered_and_the_value_is_not_shown(name, nearest):
    (warning,) = unknown_variables({name: "hunter2", "NESTGRAD_SEED": "1", "PATH": ""})
    assert warning == f"{name} is not a setting and has no effect; the nearest name is {nearest}"


def test_what_kubernetes_sets_for_a_service_is_no_mistake():
    endings = "SERVICE_HOST SERVICE_PORT SERVICE_PORT_GRPC PORT PORT_50051_TCP PORT_50051_TCP_ADDR"
    injected = {
        f"{service}_{each}": "" for service in ("NESTGRAD_MAINNODE", "NESTGRAD") for each in endings.split()
    }
    assert not list(unknown_variables(injected))
    assert len(list(unknown_variables({"NESTGRAD_PORT": "50051"}))) == 1


def test_a_command_warns_in_its_log_format_even_if_it_then_fails():
    environment = os.environ | {"NESTGRAD_CONECT": "main:50051"}
    done = nestgrad("worker", "--log-format=json", "--threads=0", expect=2, env=environment)
    warning = json.loads(done.stderr.splitlines()[0])
    assert warning["level"] == "warning"
    assert warning["message"].endswith("the nearest name is NESTGRAD_CONNECT")
