"""Logs as one JSON object a line, on standard error."""

import json
import logging
import os
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

logger = logging.getLogger("adaf")


def write_entry(level: int, message: str, fields: Mapping[str, Any]) -> None:
    """Log without the logging module's machinery, which would add a tenth to a short request."""
    try:
        sys.stderr.write(_line(level, message, fields) + "\n")
    except OSError:
        return  # A full disk must not fail requests.


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = getattr(record, "fields", {})
        if record.exc_info:
            fields = fields | {"exception": self.formatException(record.exc_info)}
        return _line(record.levelno, record.getMessage(), fields)


def _line(level: int, message: str, fields: Mapping[str, Any]) -> str:
    """Escape all but printable ASCII, so that a caller's text can forge no line and drive no terminal."""
    entry = {
        "time": datetime.now(UTC).isoformat(),
        "level": logging.getLevelName(level).lower(),
        "message": message,
        "pid": os.getpid(),
        **fields,
    }
    return json.dumps(entry)


def logging_config(level: str) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": JsonFormatter}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {"adaf": {"level": level.upper()}},
    }
