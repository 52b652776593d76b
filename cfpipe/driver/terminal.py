"""What a run prints, other than its progress."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cfpipe.core.errors import CfpipeError

_MAX_WARNINGS = 8


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)


@contextmanager
def exit_on_error() -> Iterator[None]:
    try:
        yield
    except (CfpipeError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)


def append(log: Path, text: str) -> None:
    with suppress(OSError), log.open("a", encoding="utf-8") as file:
        print(text, file=file)


def quieten_snakemake(workflow: Any, explained: Callable[[], bool]) -> None:
    """Its listing of jobs goes only to its log, as does its account of an `explained` failure."""

    def for_the_terminal(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Workflow has started"):
            return False
        if workflow.executor_plugin is None or workflow.dryrun:
            return "Assuming unrestricted" not in str(record.msg)
        if record.levelno >= logging.WARNING:
            return not explained()
        return str(record.msg).startswith("Nothing to be done")

    for handler in logging.getLogger("snakemake.logging").handlers:
        if handler.name == "DefaultStreamHandler" and not workflow.output_settings.verbose:
            handler.addFilter(for_the_terminal)


def warning_lines(warnings: list[str]) -> list[str]:
    more = [f"{len(warnings) - _MAX_WARNINGS} more are on the page"] * (
        len(warnings) > _MAX_WARNINGS
    )
    return [f"warning: {warning}" for warning in (*warnings[:_MAX_WARNINGS], *more)]


def warn(warnings: list[str]) -> None:
    if warnings:
        say(*warning_lines(warnings))
