"""Real SQLite, DuckDB and PostgreSQL behind one interface. Import `database` to have each as a fixture."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

from tests.support import unavailable, wait_until


def identifier(name):
    return '"' + name.replace('"', '""') + '"'


class DuckDB:
    def __init__(self):
        self._connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
        self.close = self._connection.close

    def select(self, query, table, name):
        """The result's columns by name, for a table of this name with the rows of the Arrow `table`."""
        self._connection.register(name, table)
        result = self._connection.execute(query)
        return _by_name(result.description, result.fetchall())


class SQLite:
    def select(self, query, table, name):
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute(
                f"CREATE TABLE {identifier(name)} ({', '.join(map(identifier, table.schema.names))})"
            )
            plain = json.loads(json.dumps(table.to_pylist(), default=str))
            marks = ", ".join("?" * table.num_columns)
            connection.executemany(
                f"INSERT INTO {identifier(name)} VALUES ({marks})", [[*row.values()] for row in plain]
            )
            result = connection.execute(query)
            return _by_name(result.description, result.fetchall())

    def close(self):
        pass


def _by_name(description, rows):
    return {column[0]: [row[at] for row in rows] for at, column in enumerate(description)}


class PostgreSQL:
    """A server that listens only on a Unix socket in a folder of its own."""

    TYPES = (("double", "float8"), ("float", "real"), ("int", "bigint"), ("bool", "bool"), ("date", "date"))

    def __init__(self):
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        self._programs = Path(found or unavailable("PostgreSQL is not installed")).resolve().parent
        self._folder = tempfile.mkdtemp(prefix="postgres-")
        account = {"cwd": self._folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.getuid() == 0:  # as which it refuses to run
            shutil.chown(self._folder, "nobody")
            account["user"] = "nobody"
        settings = ["--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--no-locale"]
        subprocess.run([self._programs / "initdb", "-D", "data", *settings], check=True, **account)
        command = [
            self._programs / "postgres",
            "-D",
            "data",
            "-F",
            "-h",
            "",
            "-k",
            self._folder,
            "-p",
            "5432",
        ]
        self._server = subprocess.Popen(command, **account)
        wait_until(lambda: self._server.poll() is not None or not self._psql("").returncode, "PostgreSQL")

    def _psql(self, script):
        address = ["-h", self._folder, "-p", "5432", "-U", "test", "-d", "postgres"]
        command = [self._programs / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", *address]
        return subprocess.run(
            command, input=script, capture_output=True, encoding="utf-8", env={"PGCLIENTENCODING": "UTF8"}
        )

    def select(self, query, table, name):
        columns = ", ".join(f"{identifier(field.name)} {self._type(field.type)}" for field in table.schema)
        rows = [
            {key: None if cell is None else str(cell) for key, cell in row.items()}
            for row in table.to_pylist()
        ]
        source = f"json_populate_recordset(NULL::{identifier(name)}, $rows${json.dumps(rows)}$rows$)"
        done = self._psql(
            f"CREATE TEMPORARY TABLE {identifier(name)} ({columns});"
            f"INSERT INTO {identifier(name)} SELECT * FROM {source};"
            f"SELECT json_agg(result) FROM ({query}) AS result;"
        )
        assert not done.returncode, done.stderr[:2000]
        return pa.Table.from_pylist(json.loads(done.stdout)).to_pydict()

    def _type(self, kind):
        return next((own for start, own in self.TYPES if str(kind).startswith(start)), "text")

    def close(self):
        self._server.send_signal(signal.SIGINT)
        self._server.wait()
        shutil.rmtree(self._folder)


@pytest.fixture(scope="module", params=[SQLite, DuckDB, PostgreSQL], ids=lambda kind: kind.__name__)
def database(request):
    with closing(request.param()) as opened:
        opened.dialect = request.param.__name__.lower()
        yield opened
