"""Logs on standard error, as plain lines or as JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from nestcore.wording import printable

PACKAGES = ("nestgrad", "nestdata", "nestcore")


class PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        trace = "\n" + self.formatException(record.exc_info) if record.exc_info else ""
        return level + printable(record.getMessage()) + trace


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _StandardError(logging.Handler):
    """Looks the stream up for every record, because the live view swaps it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:  # a closed or full log must not end a run
            pass


def configure_logs(log_format: str = "text", quiet: bool = False) -> None:
    handler = _StandardError()
    handler.setFormatter(JsonFormatter() if log_format == "json" else PlainFormatter())
    for package in PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        logger.propagate = False


def report_error(message: str) -> None:
    logger = logging.getLogger("nestgrad")
    if not logger.handlers:
        configure_logs()
    logger.error("%s", message)
