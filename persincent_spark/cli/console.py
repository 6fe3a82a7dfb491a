"""What a person sees: progress and warnings on standard error, the answer on standard output."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TextIO

from persincent_spark.display import Block, as_text, escape_controls
from persincent_spark.errors import PersincentWarning
from persincent_spark.progress import log


@dataclass(frozen=True)
class Reply:
    """A command's answer: `data` for --json, and `blocks`, a paragraph each, for a person."""

    data: Mapping[str, Any]
    blocks: Sequence[Block]
    status: int = 0


def saved(path: str | None) -> list[str]:
    """The last paragraph of a command that may have written to `path`."""
    return [f"Saved to {path}"] if path else []


def complain(kind: str, message: str) -> None:
    """Print a line such as "error: ..." on standard error."""
    _tell(f"{kind}: {escape_controls(message)}")


def _tell(line: str) -> None:
    """Nobody may be reading any more, as after `2>&1 | head`. The work goes on regardless."""
    try:
        print(line, file=sys.stderr, flush=True)
    except OSError:
        _silence(sys.stderr)


def _silence(stream: TextIO) -> None:
    """Discard what is written to a stream whose reader has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def show(reply: Reply, *, as_json: bool) -> None:
    """Print a command's answer on standard output."""
    from persincent_spark.storage.publish import to_json

    text = to_json(reply.data) if as_json else as_text(reply.blocks)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _silence(sys.stdout)


class _Lines(logging.Handler):
    """For a log file: a line when a stage begins, once the work has proved long."""

    def __init__(self) -> None:
        super().__init__()
        self._began, self._last = time.monotonic(), ""

    def emit(self, record: logging.LogRecord) -> None:
        elapsed, message = time.monotonic() - self._began, record.getMessage()
        if not hasattr(record, "stage"):
            _tell(message)
        elif elapsed > 2 and message != self._last:
            _tell(f"[{elapsed:5.0f} s] {message}")
        self._last = message


class _Spinner(logging.Handler):
    """For a terminal: one live line, with the stage and the time so far."""

    def __init__(self, stack: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        # A descriptor of its own, since standard error is diverted while the JVM starts.
        terminal = stack.enter_context(open(os.dup(sys.stderr.fileno()), "w"))  # noqa: SIM115
        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
        )
        self._progress = Progress(
            *columns, console=Console(file=terminal), transient=True, redirect_stdout=False
        )
        self._task = stack.enter_context(self._progress).add_task("starting", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "stage"):
            self._progress.update(self._task, description=record.getMessage())


@contextmanager
def watching(*, quiet: bool) -> Iterator[None]:
    """Show progress, and the product's own warnings as plain lines."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", PersincentWarning)
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        handler: logging.Handler = logging.NullHandler() if quiet else _Lines()
        if not quiet and sys.stderr.isatty():
            with suppress(ImportError):
                handler = _Spinner(stack)
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, handler)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        yield
