"""The `nestgrad` program: finds the command, and turns errors into one line and an exit code."""

import gc
import importlib
import logging
import os
import signal
import sys
from dataclasses import dataclass
from types import FrameType
from typing import NoReturn

import click

from nestcore.errors import TRY_AGAIN_EXIT_CODE, NestgradError, may_pass
from nestcore.version import VERSION
from nestgrad.cli.environment import unknown_variables
from nestgrad.cli.logs import configure_logs, report_error
from nestgrad.local.blas import blas_environment

# Listed here so that `--help` imports no command, and a worker none but its own.
COMMANDS = {
    "demo": "Train on a bundled data set with 8 straggling workers.",
    "train": "Train on this machine, on SSH hosts or on Slurm.",
    "predict": "Apply a trained model to new rows.",
    "export": "Print a trained model as an SQL query.",
    "mainnode": "Run the main node of a cluster.",
    "worker": "Run workers of a cluster.",
    "latency": "Calculate the distribution of round time.",
    "plan": "Recommend a scheme and a tolerance.",
    "report": "Write an HTML page about one or more runs.",
    "figures": "Redraw the paper's two figures.",
    "overlay": "Compare a real cluster's round times with theory.",
    "chaos": "Train under real faults and check every gradient.",
}


@dataclass
class Invocation:
    restartable: bool = False
    """Whether the command is a service that loses nothing by being started again."""


def _warn_of_unknown_variables(command: click.Command, arguments: list[str]) -> None:
    """Before the options are parsed, since a misspelt variable may be why that fails."""
    own = [parameter.envvar for parameter in command.params if isinstance(parameter.envvar, str)]
    if warnings := list(unknown_variables(os.environ, own)):
        values = command.make_context(None, list(arguments), resilient_parsing=True).params
        configure_logs(values.get("log_format") or "text")
        for warning in warnings:
            logging.getLogger("nestgrad").warning("%s", warning)


class LazyCommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in (*COMMANDS, "agent"):  # the last is not for people, so no list has it
            return None
        command: click.Command = importlib.import_module(f"nestgrad.cli.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _warn_of_unknown_variables(command, arguments)
            ctx.ensure_object(Invocation).restartable = name == "worker"
            if name != "worker":  # which holds nothing worth saving
                signal.signal(signal.SIGTERM, unwind)
        return name, command, arguments

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=LazyCommands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="nestgrad")
def program() -> None:
    """Exact logistic regression on slow and failing workers.

    Every option is also an environment variable: --delay-rate is NESTGRAD_DELAY_RATE.
    """


@dataclass(frozen=True)
class ExitStatus:
    exit_code: int
    cause: str = ""


def _exit_at_once(signal_number: int, frame: FrameType | None) -> NoReturn:
    """An exception may be lost, in a library that is being imported or in a callback."""
    os._exit(128 + signal_number)


def unwind(signal_number: int, frame: FrameType | None) -> NoReturn:
    """Leave through every `finally`, as Ctrl-C does, so that checkpoints are saved and workers stopped."""
    raise SystemExit(128 + signal_number)


def explain(error: NestgradError | OSError | MemoryError, restartable: bool) -> ExitStatus:
    if restartable and may_pass(error):
        return ExitStatus(TRY_AGAIN_EXIT_CODE, explain(error, False).cause)
    if isinstance(error, NestgradError):
        return ExitStatus(error.exit_code, str(error))
    if isinstance(error, OSError):
        return ExitStatus(1, f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return ExitStatus(1, "out of memory")


def run(arguments: list[str] | None = None) -> ExitStatus:
    """Run a command and report its error. SIGTERM leaves all but a worker as SystemExit."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its failures reach the user in our own words
    os.environ.update(blas_environment(1))  # idle BLAS threads spin, on cores that the workers need
    # pyarrow's allocator would hand a block's pages back, and fault them in anew for the next block.
    os.environ.setdefault("MIMALLOC_PURGE_DELAY", "5000")
    signal.signal(signal.SIGTERM, _exit_at_once)
    invocation = Invocation()
    try:
        code = program.main(arguments, prog_name="nestgrad", standalone_mode=False, obj=invocation)
        sys.stdout.flush()
        return ExitStatus(code if isinstance(code, int) else 0)
    except click.ClickException as error:
        error.show()
        return ExitStatus(error.exit_code, error.format_message())
    except (click.Abort, KeyboardInterrupt):
        ending = ExitStatus(128 + signal.SIGINT, "interrupted")
    except BrokenPipeError:  # as in `nestgrad predict … | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitStatus(1)
    except (NestgradError, OSError, MemoryError) as error:
        ending = explain(error, invocation.restartable)
    report_error(ending.cause)
    return ending


def main(arguments: list[str] | None = None) -> NoReturn:
    gc.set_threshold(50_000)  # imports and wide tables make many objects, and hardly any garbage
    code = run(arguments).exit_code
    gc.freeze()  # spares the interpreter's last search for garbage
    sys.exit(code)
