"""The options that say what the data means and how to read it."""

import csv
from typing import TYPE_CHECKING, Any

import click

from nestcore.errors import InputError
from nestdata.format_registry import FORMATS
from nestdata.limits import DEFAULT_HASH_BITS
from nestgrad.cli.options import Decorator, collect, group, option

if TYPE_CHECKING:
    from nestdata.options import DataOptions

_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": ".", "dot": "."}
_MARKS |= dict.fromkeys(("ctrl-a", "\\001", "\\x01", "\\u0001"), "\x01")
_SYNONYMS = {"tsv": "csv", "svmlight": "libsvm", "feather": "arrow", "ipc": "arrow", "ndjson": "jsonl"}
_SYNONYMS |= {'"': "double", "'": "single"}
_LISTS = ("drop", "categorical", "numeric", "hash", "missing", "not_missing")


class _Unsplit(click.types.StringParamType):
    def split_envvar_value(self, rv: str) -> list[str]:
        """Click would split at spaces, which column names contain."""
        return [rv]


def list_option(flag: str, metavar: str, help: str) -> Decorator:
    return option(flag, type=_Unsplit(), multiple=True, metavar=metavar, help=help)


reading_options = group(
    option("--format", metavar="FORMAT", help=f"One of {', '.join(FORMATS)}.  [default: by content]"),
    option(
        "--delimiter",
        metavar="MARK",
        help="Between cells: a character, tab, space or ctrl-a.  [default: detected]",
    ),
    option("--quote", metavar="KIND", help="Around cells: double, single or none.  [default: detected]"),
    option("--decimal", metavar="MARK", help="Decimal mark: . or ,  [default: detected]"),
    option("--encoding", metavar="NAME", help="Of a text file, such as cp1251.  [default: detected]"),
    option("--header/--no-header", default=None, help="Whether the columns have names.  [default: detected]"),
    option("--skip-rows", type=int, metavar="LINES", help="Lines above the table.  [default: detected]"),
    list_option("--missing", "WORDS", "What means 'no value', besides an empty cell and NA."),
    list_option("--not-missing", "WORDS", "Keep NA or \\N as a level of a text column."),
    option("--sheet", metavar="NAME", help="Of a workbook, by name or position.  [default: detected]"),
    option(
        "--label-weights/--no-label-weights",
        default=None,
        help="Whether LIBSVM rows begin with label:weight.  [default: detected]",
    ),
    option("--index-base", type=int, metavar="0|1", help="First index in LIBSVM.  [default: detected]"),
)
data_options = group(
    option(
        "--label", metavar="COLUMN", help="By name, or by position from 1.  [default: label, target or y]"
    ),
    option(
        "--formula", metavar="TEXT", help="The label and the terms, as in 'y ~ bs(age, df=5) + area * fuel'."
    ),
    list_option("--drop", "COLUMNS", "Leave these out. Separate them with commas, or repeat the option."),
    list_option(
        "--categorical", "COLUMNS", "Give these a feature for each value, even if they hold numbers."
    ),
    list_option("--numeric", "COLUMNS", "Read these as numbers, even if they are stored as text or codes."),
    list_option("--hash", "COLUMNS", "Hash the levels of these into buckets, however many there are."),
    option(
        "--hash-bits", type=int, metavar="N", help=f"Each gets 2^N buckets.  [default: {DEFAULT_HASH_BITS}]"
    ),
    list_option("--reference", "COLUMN=LEVEL", "A text column's reference level. Repeat it for each column."),
    option("--weight", metavar="COLUMN", help="Holds each row's weight."),
    option("--offset", metavar="COLUMN", help="Is added to each row's linear predictor, as it is."),
    option("--exposure", metavar="COLUMN", help="Multiplies each row's mean, like a time at risk."),
    option("--cluster-by", metavar="COLUMN", help="Give standard errors that allow for these clusters."),
    option("--fold-by", metavar="COLUMN", help="Keep rows that agree in this column in one fold."),
    list_option("--class-weight", "WEIGHTS", "balanced, or a list such as yes=5,no=1."),
    option("--validation", metavar="DATA", help="Score the model on this data."),
    option("--validation-fraction", type=float, metavar="SHARE", help="Or on this share of rows, held out."),
    option("--labels-file", metavar="NPY", help="The labels, if DATA is an array without them."),
    option("--validation-labels-file", metavar="NPY", help="The same for --validation."),
    reading_options,
)


def entries_of(given: tuple[str, ...] | None) -> tuple[str, ...]:
    """Each value is a line of CSV, so a name with a comma goes in double quotes."""
    lines = (value.replace("\r", " ").replace("\n", " ") for value in given or ())
    cells = (
        cell.strip() for line in lines for row in csv.reader([line], skipinitialspace=True) for cell in row
    )
    return tuple(filter(None, cells))


def _class_weight(entries: tuple[str, ...]) -> str | dict[str, float] | None:
    if [entry.lower() for entry in entries] == ["balanced"]:
        return "balanced"
    weights = {}
    for entry in entries:
        label, separator, weight = entry.rpartition("=" if "=" in entry else ":")
        try:
            weights[label.strip()] = float(weight if separator else "")
        except ValueError:
            raise InputError(
                f"--class-weight must be 'balanced' or a list like yes=5,no=1, not {entry!r}"
            ) from None
    return weights or None


def data_options_from(values: dict[str, Any]) -> "DataOptions":
    from nestdata.options import DataOptions, parse_reference

    given = {name: value for name, value in values.items() if value != ""}
    given |= {name: entries_of(given.get(name)) for name in _LISTS}
    given |= {
        name: _MARKS.get(given[name].lower(), given[name])
        for name in ("delimiter", "decimal")
        if given.get(name)
    }
    if given.get("hash_bits") is not None and not given["hash"]:
        raise InputError("--hash-bits needs --hash, the columns to hash")
    references = (line for value in given.get("reference") or () for line in value.splitlines() if line)
    given["reference"] = tuple(map(parse_reference, references))
    given["class_weight"] = _class_weight(entries_of(given.get("class_weight")))
    given |= {
        name: _SYNONYMS.get(given[name].lower(), given[name].lower())
        for name in ("format", "quote")
        if given.get(name)
    }
    return collect(DataOptions, given)
