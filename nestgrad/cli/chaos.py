"""`nestgrad chaos`."""

import contextlib
import json
import logging
import secrets
import shlex
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from nestcore.errors import InputError, RunError
from nestcore.records.files import RunFiles
from nestcore.records.storage import write_json
from nestcore.schemes import DEFAULT_SCHEME, SCHEMES
from nestcore.wording import printable
from nestgrad.chaos import scenario as scenarios
from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.compose import ComposeCluster
from nestgrad.chaos.job import ENDLESS, TrainingJob
from nestgrad.chaos.ledger import Limits
from nestgrad.chaos.processes import ProcessCluster
from nestgrad.chaos.schedule import plan
from nestgrad.chaos.trial import Trial, conduct
from nestgrad.chaos.verdict import describe, describe_all
from nestgrad.cli.data_options import data_options_from
from nestgrad.cli.job_options import job_options, settings_from
from nestgrad.cli.options import Decorator, fault_options, faults_from, option
from nestgrad.cli.service_options import log_options, start_logs
from nestgrad.mainnode.settings import Settings

log = logging.getLogger(__name__)

_ALL = "all"
_SAMPLE = "sample:breast-cancer"
_TASK_DELAYS = {"delay_shift": 0.005, "delay_rate": 200.0}
"""Tasks of 10 ms, so that faults strike in every phase of a round and the cores are not the limit."""
_NOT_FOR_CHAOS = (
    "data", "out", "resume", "overwrite", "audit", "seed", "wait_timeout", "scheme",
    "validation", "validation_fraction", "validation_labels_file",
)  # fmt: skip
_NOT_REPLAYED = ("data", "scheme", "seed", "out", "overwrite", "json", "quiet", "log_format")


class _Positive(click.types.FloatParamType):
    """Click's own range lets nan through, which would switch a limit off."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if not number > 0:
            self.fail(f"{value} is not above 0.", param, ctx)
        return number


def _parameters(options: Decorator) -> list[click.Parameter]:
    declared = click.command()(options(lambda: None)).params
    return [parameter for parameter in declared if parameter.name not in _NOT_FOR_CHAOS]


_JOB_PARAMETERS = _parameters(job_options(workers=6, verify="final"))


@click.command(params=list(_JOB_PARAMETERS))
@click.argument("data", default=_SAMPLE, envvar="NESTGRAD_DATA")
@option("--spares", type=click.IntRange(0, 256), default=0, help="Workers to start beyond --workers.")
@option("--standby", is_flag=True, help="Start two main nodes, of which one stands by.")
@option("--lease-timeout", type=click.FloatRange(0.1, 3600), metavar="SECONDS", help="As for `mainnode`.")
@option("--zones", type=click.IntRange(0, 256), default=0, help="Deal the workers out to so many zones.")
@option(
    "--scheme",
    type=click.Choice([*SCHEMES, _ALL]),
    default=DEFAULT_SCHEME,
    help="`all` tests a cluster of each, side by side.",
)
@fault_options
@option("--scenario", default="random", metavar="NAME|FILE", help="One from --list, or a TOML file.")
@option("--seed", type=int, help="For the schedule, the delays and the codes.  [default: a new one]")
@option(
    "--compose",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Use containers, as this docker-compose.yml defines them.  [default: local processes]",
)
@option(
    "--stall-timeout", type=_Positive(), default=10.0, metavar="SECONDS", help="Fail with no round this long."
)
@option(
    "--rejoin-timeout",
    type=_Positive(),
    default=60.0,
    metavar="SECONDS",
    help="Fail if a node takes this long to start or come back.",
)
@option("--max-growth", type=_Positive(), metavar="MIB", help="Fail if the main node grows by more.")
@option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Keep the run and its logs here.")
@option("--overwrite", is_flag=True, help="Replace the run in --out.")
@option("--json", is_flag=True, help="Print the verdict as JSON.")
@option("--dry-run", is_flag=True, help="Print the schedule, and start nothing.")
@option("--list", is_flag=True, help="Print the named scenarios.")
@log_options
@click.pass_context
def command(context: click.Context, /, **values: Any) -> int:
    """Train on DATA while workers and the main node are killed, frozen and cut off. Check every result.

    Exits 1 on a wrong result, a stall, or a service that dies by itself. DATA defaults to
    sample:breast-cancer. Without --optimizer, the job takes tiny Newton steps until the faults are
    over, and then goes to the optimum.
    """
    start_logs(values)
    if values["list"]:
        for name in scenarios.shipped_names():
            print(f"{name:<10}{scenarios.load(name).description}")
        return 0
    given = [
        parameter
        for parameter in context.command.params
        if context.get_parameter_source(str(parameter.name)) != ParameterSource.DEFAULT
    ]
    values["seed"] = secrets.randbelow(10**6) if values["seed"] is None else values["seed"]
    scenario = scenarios.load(values["scenario"])
    names, defaults = {str(parameter.name) for parameter in given}, _defaults(context, scenario)
    scheme = values["scheme"] if "scheme" in names else defaults.get("scheme", values["scheme"])
    trials = [
        _trial(scenario, values | {"scheme": one}, names | {"scheme"}, defaults, is_alone=scheme != _ALL)
        for one in (SCHEMES if scheme == _ALL else [scheme])
    ]
    if values["dry_run"]:
        for fault in trials[0].schedule:
            print(f"after {fault.after_s:.2f} s: {fault}")
        log.info("seed %d", values["seed"])
        return 0

    repeated = _arguments((p for p in given if p.name not in _NOT_REPLAYED), values)
    data = [] if values["data"] == _SAMPLE else ["--"] * values["data"].startswith("-") + [values["data"]]

    def replay(scheme: str) -> str:
        return shlex.join(
            ["nestgrad", "chaos", *repeated, f"--scheme={scheme}", f"--seed={values['seed']}", *data]
        )

    log.info("%s", replay(scheme))
    stop = threading.Event()
    if scheme != _ALL:
        verdicts = [_conduct(trials[0], values, replay, stop)]
    else:
        verdicts = _side_by_side(trials, values, replay, stop)
    if values["json"]:
        print(json.dumps(verdicts if scheme == _ALL else verdicts[0]))
    else:
        print("\n".join(map(printable, describe_all(verdicts) if scheme == _ALL else describe(verdicts[0]))))
    return 0 if all(verdict["passed"] for verdict in verdicts) else 1


def _trial(
    scenario: scenarios.Scenario,
    values: dict[str, Any],
    given: set[str],
    defaults: dict[str, Any],
    is_alone: bool,
) -> Trial:
    defaults = dict(defaults)
    if "workers" in given:  # the scenario's tolerance belongs to its own number of workers
        defaults.pop("tolerance", None)
    if not {*_TASK_DELAYS, "delay_trace"} & (given | defaults.keys()):
        defaults |= _TASK_DELAYS
    is_endless = not given & {"optimizer", "folds"} and "," not in str(values["C"])
    if is_endless:
        defaults |= {"optimizer": "gd", "tol": 0.0, "max_iter": ENDLESS}
    values = values | {name: value for name, value in defaults.items() if name not in given}
    if not SCHEMES[values["scheme"]].redundant and not (is_alone and "tolerance" in given):
        values["tolerance"] = 0  # it was meant for the other schemes
    try:
        # Whether the main node has waited too long is for the verdict to say.
        settings, faults = settings_from(values | {"wait_timeout": float("inf")}), faults_from(values)
    except InputError as error:
        if any(
            str(error).startswith(f"--{key} ") and key.replace("-", "_") not in given
            for key in scenario.options
        ):
            raise InputError(f"{scenario.name}, [options]: {str(error).removeprefix('--')}") from None
        raise
    if 1 in (faults.fail_prob, faults.crash_prob):
        raise InputError("with --fail-prob 1 or --crash-prob 1 no round could ever end; lower it")
    faults.check()
    own = {"labels_file", *(field.name for field in fields(Settings))}
    reading = tuple(_arguments((p for p in _JOB_PARAMETERS if p.name not in own), values))
    layout = {
        "spares": values["spares"],
        "standby": values["standby"],
        "lease_timeout_s": values["lease_timeout"],
        "zones": min(values["zones"], settings.workers),
        "workers_read": values.get("read_by") == "workers",
    }
    job = TrainingJob(
        values["data"], settings, faults, reading=reading, labels_file=values["labels_file"], **layout
    )
    return Trial(
        job,
        data_options_from(values),
        plan(scenario, job.all_workers, settings.tolerance, settings.seed, job.zones, job.standby),
        Limits(values["stall_timeout"], values["rejoin_timeout"]),
        values["max_growth"],
        creeps=is_endless and "learning_rate" not in given,
    )


def _defaults(context: click.Context, scenario: scenarios.Scenario) -> dict[str, Any]:
    """The scenario's options, checked as if they had been typed."""
    defaults = {}
    for key, value in scenario.options.items():
        parameter = next(p for p in context.command.params if f"--{key}" in p.opts)
        try:
            defaults[str(parameter.name)] = parameter.type.convert(str(value), parameter, context)
        except click.BadParameter as error:
            raise InputError(f"{scenario.name}, [options]: {key}: {error.message}") from None
    return defaults


def _arguments(parameters: Iterable[click.Parameter], values: dict[str, Any]) -> list[str]:
    """A command line that would give these parameters these values."""
    arguments = []
    for parameter in parameters:
        value = values[str(parameter.name)]
        if isinstance(value, bool):
            arguments += (parameter.opts if value else parameter.secondary_opts)[:1]
        elif value is not None:
            arguments += [f"{parameter.opts[0]}={one}" for one in (value if parameter.multiple else [value])]
    return arguments


def _side_by_side(
    trials: list[Trial], values: dict[str, Any], replay: Callable[[str], str], stop: threading.Event
) -> list[dict[str, Any]]:
    def conduct_one(trial: Trial) -> dict[str, Any]:
        return _conduct(
            trial, values | {"out": values["out"] and values["out"] / trial.job.settings.scheme}, replay, stop
        )

    with contextlib.ExitStack() as stack:
        if values["out"] and not values["out"].exists():
            stack.callback(_remove_if_empty, values["out"])
        threads = stack.enter_context(ThreadPoolExecutor(len(trials)))
        try:
            futures = [threads.submit(conduct_one, trial) for trial in trials]
            for future in as_completed(futures):
                future.result()  # so that bad input in one ends them all
            return [future.result() for future in futures]
        finally:
            stop.set()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _conduct(
    trial: Trial, values: dict[str, Any], replay: Callable[[str], str], stop: threading.Event
) -> dict[str, Any]:
    make_cluster: Callable[[TrainingJob, Path], ClusterUnderTest] = ProcessCluster
    if values["compose"]:
        make_cluster = partial(ComposeCluster, values["compose"])
    folder = (values["out"] or Path(tempfile.mkdtemp(prefix="nestgrad-chaos-"))).absolute()
    keep = bool(values["out"])
    try:
        verdict = conduct(trial, make_cluster, folder, values["overwrite"], stop)
        keep |= not verdict["passed"]
        verdict |= {
            "scenario": values["scenario"],
            "cluster": "compose" if values["compose"] else "processes",
            "seed": values["seed"],
            "replay": replay(trial.job.settings.scheme),
            "out": str(folder) if keep else None,
        }
        write_json(RunFiles(folder).verdict, verdict)
    except RunError:
        keep = True  # the message may point to a log
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)
    return verdict
