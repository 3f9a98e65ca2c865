"""Runs as root at the start of each `docker compose up`, so that the two services need no privilege."""

import contextlib
import io
import logging
import os
import re
import secrets
import stat
from pathlib import Path

import click
from compose_state import ENDING, FROZEN, GROUP, LOG, OUTPUT, STANDBY, STATE, TOKEN, Ending

from nestcore.errors import InputError
from nestdata.formats.listing import root_of
from nestgrad.cli import worker
from nestgrad.cli.environment import unknown_variables
from nestgrad.cli.logs import configure_logs, report_error

PROJECT, DATA, RUNS, CERTS = Path("/project"), Path("/data"), Path("/runs"), Path("/certs")


def check_env_file() -> None:
    """Compose passes on only the variables that it knows, so no service would see a misspelt one."""
    if (file := PROJECT / ".env").is_file():
        names = re.findall(r"^[ \t]*(?:export[ \t]+)?(\w+)[ \t]*[=:]", file.read_text(errors="replace"), re.M)
        for warning in unknown_variables(dict.fromkeys(names, "")):
            logging.getLogger("nestgrad.compose").warning("in .env, %s", warning)


def check_options() -> None:
    """Say once what every worker would say at each of its restarts, and what only Compose can get wrong."""
    worker.worker_settings_from(worker.command.make_context("worker", []).params).faults.check()
    data = os.environ["NESTGRAD_DATA"]
    out = os.environ.get("NESTGRAD_OUT", "")
    if out and "://" not in out:
        raise InputError(
            "NESTGRAD_OUT must be a bucket URL; for a folder, set NESTGRAD_RUNS_DIR and NESTGRAD_RUN"
        )
    if "://" in data + out + os.environ.get("NESTGRAD_VALIDATION", "") and os.environ["OFFLINE"] == "true":
        raise InputError("the containers have no route out: to reach a bucket, set NESTGRAD_OFFLINE=false")
    if not (data.startswith("sample:") or "://" in data or Path(root_of(str(DATA / data))).exists()):
        raise InputError(
            f"the containers cannot see {data}: NESTGRAD_DATA must be a path relative to "
            "NESTGRAD_DATA_DIR, which by default is the folder of docker-compose.yml"
        )


def share_with_group(path: Path, access: int, owner: int = -1) -> None:
    os.chown(path, owner, GROUP)
    path.chmod(stat.S_IMODE(path.stat().st_mode) | access)


def write_secret(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".new")
    draft.touch(0o600)
    draft.write_bytes(content)
    share_with_group(draft, stat.S_IRGRP)
    draft.replace(path)


def prepare_state() -> None:
    share_with_group(STATE, stat.S_IRGRP | stat.S_IXGRP)
    share_with_group(OUTPUT, stat.S_IRWXG)
    for marker in (ENDING, FROZEN, STANDBY):
        marker.unlink(missing_ok=True)
    LOG.write_bytes(b"")
    share_with_group(LOG, stat.S_IRGRP | stat.S_IWGRP)
    if not TOKEN.exists():  # an `up` that adds spares to a running cluster must not change it
        write_secret(TOKEN, secrets.token_urlsafe(32).encode())


def prepare_run_folder() -> None:
    """Docker creates missing folders as root. Give them to whoever owns the project on the host."""
    name, project = os.environ["NESTGRAD_RUN"], PROJECT.stat()
    folder = RUNS / name
    if "/" in name or name in (".", "..") or folder.is_symlink():
        raise InputError(f"NESTGRAD_RUN must be the name of a folder in NESTGRAD_RUNS_DIR, not {name!r}")
    if RUNS.stat().st_uid == 0 and set(RUNS.iterdir()) <= {folder}:
        os.chown(RUNS, project.st_uid, project.st_gid)
    folder.mkdir(exist_ok=True)
    share_with_group(folder, stat.S_IRWXG, folder.stat().st_uid or project.st_uid)


def hand_out_certificates() -> None:
    """Keys on the host are private to their owner. Each service gets a readable copy of its own only."""
    for service, holder in (("mainnode", True), ("worker", bool(os.environ.get("MUTUAL_TLS")))):
        for name in ("ca.crt", *((f"{service}.crt", f"{service}.key") if holder else ())):
            if not (CERTS / name).is_file():
                raise InputError(f"NESTGRAD_TLS_DIR has no {name}: docker/make-certs.sh makes a full set")
            write_secret(Path("/tls", service, name), (CERTS / name).read_bytes())


def prepare() -> bool:
    try:
        # First, so that even a failed `up` leaves the host no folder that only root can remove.
        prepare_run_folder()
        check_options()
        if CERTS.exists():
            hand_out_certificates()
        return True
    except click.ClickException as error:
        report_error(error.format_message())
    except InputError as error:
        report_error(str(error))
    except OSError as error:
        report_error(f"cannot prepare {error.filename}: {error.strerror}")
    return False


def main() -> None:
    configure_logs(os.environ.get("NESTGRAD_LOG_FORMAT", "text"))
    prepare_state()
    with contextlib.redirect_stderr(warnings := io.StringIO()):
        check_env_file()
    print(warnings.getvalue(), end="", flush=True)
    LOG.write_text(warnings.getvalue())
    with contextlib.redirect_stderr(error := io.StringIO()):
        is_prepared = prepare()
    # The main node's container tells of the failure. If this one failed, Compose 1 would hide its log,
    # and a main node that never started would show exit code 0.
    if not is_prepared:
        Ending(InputError.exit_code, error.getvalue()).record()


if __name__ == "__main__":
    main()
