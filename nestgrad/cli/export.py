"""`nestgrad export`: a model in, SQL out."""

import sys

import click

from nestdata.sql.dialects import DIALECTS
from nestgrad.cli.data_options import entries_of, list_option
from nestgrad.cli.options import option


@click.command()
@click.argument("model_path", metavar="MODEL")
@option("--to", type=click.Choice(["sql"]), default="sql", expose_value=False, help="The language.")
@option(
    "--dialect",
    type=click.Choice(list(DIALECTS), case_sensitive=False),
    default="generic",
    help="The database. The generic query runs on each of the others.",
)
@option("--table", default="data", metavar="NAME", help="The table or view to read, as NAME or SCHEMA.NAME.")
@list_option("--id", "COLUMNS", "Copy these columns of the table to the start of the result.")
def command(model_path: str, dialect: str, table: str, id: tuple[str, ...]) -> None:
    """Print a trained model as one SELECT over the raw columns.

    MODEL is a model.json or the folder of its run, on this machine or behind a URL. The result has the
    columns of `nestgrad predict`.
    """
    from nestdata.model import load_model
    from nestdata.sql.export import export_sql

    query = export_sql(load_model(model_path), DIALECTS[dialect], table, entries_of(id))
    sys.stdout.buffer.write(f"{query}\n".encode(errors="replace"))
