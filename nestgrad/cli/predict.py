"""`nestgrad predict`: a model and rows in, CSV out."""

import logging
import re
import sys
from typing import Any

import click

from nestgrad.cli.data_options import data_options_from, reading_options
from nestgrad.cli.logs import configure_logs

logger = logging.getLogger(__name__)

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A spreadsheet may split at a semicolon or a tab, and would then see the start of a cell there.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-+=@＝＋－＠])""")


def csv_cell(text: str) -> str:
    """A cell that no spreadsheet runs as a formula. A plain number stays one."""
    if not _PLAIN_NUMBER.fullmatch(text):
        text = _FORMULA_START.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


@click.command()
@click.argument("model_path", metavar="MODEL")
@click.argument("data")
@reading_options
def command(model_path: str, data: str, **values: Any) -> None:
    """Apply a trained model to new rows.

    MODEL is a model.json or the folder of its run. DATA is a file, a folder of part files, a sample, or -
    for standard input; its columns are matched by name. Standard output gets CSV with a line for each
    row: the prediction, then the probability of each class.
    """
    from nestdata.model import load_model
    from nestdata.new_rows import NewRows

    configure_logs()
    options = data_options_from(values)
    model = load_model(model_path)
    spellings = model.encoding.labels.spellings
    predictions = [csv_cell(spelling) for spelling in spellings]
    # Held back until rows have been read, so that a refused file leaves no output.
    header = ",".join(["prediction", *(csv_cell(f"probability_{name}") for name in spellings)]) + "\n"
    rows = NewRows(data, model.encoding, options)
    for features in rows.features():
        probabilities = model.probabilities(features)
        best = probabilities.argmax(axis=1).tolist()
        lines = (
            f"{predictions[label]},{','.join(map(repr, row.tolist()))}\n"
            for label, row in zip(best, probabilities, strict=True)
        )
        _write(header + "".join(lines))
        header = ""
    _write(header)
    for note in rows.notes():
        logger.warning("%s", note)


def _write(text: str) -> None:
    """In UTF-8 whatever the locale, which may be unable to spell the labels."""
    sys.stdout.buffer.write(text.encode(errors="replace"))
