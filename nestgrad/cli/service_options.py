"""Options that the main node and the worker share: logs, access and the HTTP port."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nestcore.errors import InputError
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.options import collect, group, option

if TYPE_CHECKING:
    from nestcore.wire.access import Access

_FILE = click.Path(path_type=Path)

log_options = group(
    option("--log-format", type=click.Choice(["text", "json"]), default="text", help="How logs are written."),
    option("--quiet", is_flag=True, help="Log only warnings and errors."),
)
threads_option = option("--threads", type=click.IntRange(1, 1024), default=1, help="BLAS threads per worker.")
http_option = option("--http", metavar="HOST:PORT", help="Serve the live page there, such as 127.0.0.1:8080.")
service_options = group(
    option("--token-file", type=_FILE, help="File with the join token, in place of NESTGRAD_TOKEN."),
    option("--tls-cert", type=_FILE, help="This end's certificate, as PEM."),
    option("--tls-key", type=_FILE, help="Its private key."),
    option("--tls-ca", type=_FILE, help="The authority that the other end's certificate must come from."),
    option(
        "--http",
        metavar="HOST:PORT",
        help="Serve /healthz and /readyz, and on the main node /metrics and the live page.",
    ),
    log_options,
)


def start_logs(values: dict[str, Any]) -> None:
    configure_logs(values["log_format"], values["quiet"])


def access_from(values: dict[str, Any]) -> "Access":
    """The token is no option, because any user of a machine can read a process's arguments."""
    from nestcore.wire.access import Access

    token = os.environ.get("NESTGRAD_TOKEN", "").strip() or None
    if path := values["token_file"]:
        try:
            with path.open(encoding="utf-8-sig", errors="replace") as file:
                token = file.read(4096).strip()
        except OSError as error:
            raise InputError(f"cannot read --token-file {path}: {error.strerror}") from None
        if not token:
            raise InputError(f"--token-file {path} is empty")
    return collect(Access, {**values, "token": token})
