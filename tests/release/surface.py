"""Prints, as JSON, every flag and public name of whichever nestgrad is first on the path."""

import inspect
import json

import click

import nestgrad
from nestgrad.cli.main import program


def parameters(function):
    """Each is named with its position, unless it can only be given by keyword."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name if p.kind is p.KEYWORD_ONLY else f"{at}:{p.name}" for at, p in enumerate(found)]


def python_names():
    for name in nestgrad.__all__:
        thing = getattr(nestgrad, name)
        yield name
        yield from (f"{name}({parameter})" for parameter in parameters(thing))
        for member in dir(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                yield f"{name}.{member}"
                yield from (f"{name}.{member}({p})" for p in parameters(getattr(thing, member)))


def flags():
    context = click.Context(program)
    for name in program.list_commands(context):
        for parameter in program.get_command(context, name).params:
            choices = getattr(parameter.type, "choices", ())
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"{name} {flag} ${parameter.envvar}"
                yield from (f"{name} {flag}={choice}" for choice in choices)


print(json.dumps([*python_names(), *flags()]))
