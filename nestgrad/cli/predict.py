"""`nestgrad predict`: a model and rows in, CSV out."""

import logging
import re
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from nestgrad.cli.data_options import data_options_from, entries_of, list_option, reading_options
from nestgrad.cli.logs import configure_logs

if TYPE_CHECKING:
    from nestdata.model import Model
    from nestdata.new_rows import Inputs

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
@list_option("--id", "COLUMNS", "Copy these columns of DATA to the start of each line of the output.")
@reading_options
def command(model_path: str, data: str, **values: Any) -> None:
    """Apply a trained model to new rows.

    MODEL is a model.json or the folder of its run. DATA is a file, a folder, a pattern, a URL, a sample,
    or - for standard input; its columns are matched by name. Standard output gets CSV with a line for each
    row: the prediction, then for classes the probability of each.
    """
    from nestdata.model import load_model
    from nestdata.new_rows import NewRows

    configure_logs()
    options = data_options_from(values)
    model = load_model(model_path)
    ids = entries_of(values["id"])
    names = [*ids, "prediction", *(f"probability_{name}" for name in model.encoding.spellings)]
    # Held back until rows have been read, so that a refused file leaves no output.
    header = ",".join(map(csv_cell, names)) + "\n"
    rows = NewRows(data, model.encoding, options)
    for inputs in rows.inputs(ids):
        columns = [*(map(csv_cell, column) for column in inputs.ids), _predictions(model, inputs)]
        _write(header + "".join(",".join(cells) + "\n" for cells in zip(*columns, strict=True)))
        header = ""
    _write(header)
    for note in rows.notes():
        logger.warning("%s", note)


def _predictions(model: "Model", inputs: "Inputs") -> Iterator[str]:
    if not model.is_classifier:
        return map(repr, model.means(inputs.features, inputs.offsets).tolist())
    classes = [csv_cell(spelling) for spelling in model.encoding.spellings]
    probabilities = model.probabilities(inputs.features, inputs.offsets)
    best = probabilities.argmax(axis=1).tolist()
    return (
        f"{classes[label]},{','.join(map(repr, row.tolist()))}"
        for label, row in zip(best, probabilities, strict=True)
    )


def _write(text: str) -> None:
    """In UTF-8 whatever the locale, which may be unable to spell the labels."""
    sys.stdout.buffer.write(text.encode(errors="replace"))
