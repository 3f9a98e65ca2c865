"""`nestgrad predict`: a model and rows in, CSV or Parquet out."""

import logging
import os
import sys
from contextlib import nullcontext
from typing import Any

import click

from nestcore.errors import InputError
from nestgrad.cli.data_options import data_options_from, entries_of, list_option, reading_options
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.prediction_files import Predictions, write_csv, writer_for

logger = logging.getLogger(__name__)


@click.command()
@click.argument("model_path", metavar="MODEL")
@click.argument("data")
@list_option("--id", "COLUMNS", "Copy these columns of DATA to the start of each line of the output.")
@click.option(  # not NESTGRAD_OUT, which names the folder of a run
    "--out",
    envvar="NESTGRAD_PREDICT_OUT",
    metavar="FILE",
    help="Write a .csv or .parquet file, whole or not at all.  [default: standard output]",
)
@reading_options
def command(model_path: str, data: str, out: str | None, **values: Any) -> None:
    """Apply a trained model to new rows.

    MODEL is a model.json or the folder of its run, on this machine or behind a URL. DATA is a file, a folder,
    a pattern, a URL, a sample, or - for standard input; its columns are matched by name. The output has a
    line for each row: the prediction, then for classes the probability of each.
    """
    from nestdata.formats.output import whole_file
    from nestdata.model import load_model
    from nestdata.new_rows import NewRows

    configure_logs()
    options, write = data_options_from(values), writer_for(out) if out else write_csv
    if out and _is_same_file(out, data):
        raise InputError(f"--out would replace the data, {data}; name another file")
    model, ids = load_model(model_path), entries_of(values["id"])
    rows = NewRows(data, model.encoding, options)
    batches = (
        Predictions(inputs.ids, model.predictions(inputs.features, inputs.offsets))
        for inputs in rows.inputs(ids)
    )
    with whole_file(out) if out else nullcontext(sys.stdout.buffer) as file:
        write(file, [*ids, *model.prediction_names], model.encoding, batches)
    for note in rows.notes():
        logger.warning("%s", note)


def _is_same_file(first: str, second: str) -> bool:
    from nestdata.formats.storage import address_of

    first, second = address_of(first), address_of(second)
    return first == second or (
        os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)
    )
