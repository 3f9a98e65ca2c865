"""`nestgrad agent`, which `--hosts` and `--slurm` run on each host."""

import asyncio
import sys

import click

from nestcore.errors import InputError
from nestgrad.hosts.agent import serve


@click.command(hidden=True)
def command() -> None:
    """Run this host's workers for the main node at the other end of standard input and output."""
    if sys.stdin.isatty():
        raise InputError("this command is for `nestgrad train --hosts`; by hand, run `nestgrad worker`")
    asyncio.run(serve())
