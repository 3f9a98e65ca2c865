"""The options with which `train` starts its workers on other machines."""

from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestgrad.cli.data_options import entries_of, list_option
from nestgrad.cli.job_options import settings_from
from nestgrad.cli.options import group, option
from nestgrad.mainnode.settings import Settings

if TYPE_CHECKING:
    from nestgrad.hosts.fleet import HostFleet

host_options = group(
    list_option("--hosts", "A,B,C", "Start a worker per core on each of these, through ssh."),
    option("--ssh-command", metavar="TEXT", help="In place of ssh and its options."),
    option("--slurm", is_flag=True, help="Start a worker per core of this Slurm allocation."),
    option("--remote-command", metavar="TEXT", help="In place of nestgrad on the hosts."),
)


def wants_hosts(values: dict[str, Any]) -> bool:
    if values["hosts"] and values["slurm"]:
        raise InputError("give --hosts or --slurm, not both")
    if values["ssh_command"] and not values["hosts"]:
        raise InputError("--ssh-command needs --hosts")
    if values["remote_command"] and not (values["hosts"] or values["slurm"]):
        raise InputError("--remote-command needs --hosts or --slurm")
    return bool(values["hosts"] or values["slurm"])


def host_fleet_from(values: dict[str, Any], faults: Faults) -> "HostFleet":
    from nestdata.formats.listing import root_of
    from nestgrad.hosts.fleet import HostFleet
    from nestgrad.hosts.launching import slurm_hosts, ssh_hosts

    if values["slurm"]:
        hosts = slurm_hosts(values["remote_command"])
    else:
        hosts = ssh_hosts(entries_of(values["hosts"]), values["ssh_command"], values["remote_command"])
    places = "data", "labels_file", "validation", "validation_labels_file"
    roots = [root_of(values[name]) for name in places if values[name]]
    return HostFleet(hosts, _given(values, "workers"), faults, values["threads"], values["spares"], roots)


def settings_on_hosts(values: dict[str, Any], fleet: "HostFleet") -> Settings:
    scheme, tolerance = fleet.layout(_given(values, "scheme"), values["tolerance"], fleet.workers)
    return settings_from({**values, "workers": fleet.workers, "scheme": scheme, "tolerance": tolerance})


def _given(values: dict[str, Any], name: str) -> Any:
    source = click.get_current_context().get_parameter_source(name)
    return None if source is ParameterSource.DEFAULT else values[name]
