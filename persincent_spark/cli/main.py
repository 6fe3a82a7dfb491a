"""The `persincent` command, and the entry point of `jobs/`."""

import argparse
import logging
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple, NoReturn

from persincent_spark.cli import console, settings
from persincent_spark.cli.flags import Command, CommandParser
from persincent_spark.engines.spark import session
from persincent_spark.errors import InputError, RunError, is_bad_path, keeping_interrupts
from persincent_spark.spelling import spelling
from persincent_spark.version import __version__


class _Entry(NamedTuple):
    module: str  # it holds the `Command`, under its name in capitals
    help: str


COMMANDS = {
    "solve": _Entry("runs", "allocate incentives within a budget, and draw the welfare curve"),
    "query": _Entry("runs", "read another answer off a saved run, without its input"),
    "explain": _Entry("runs", "show one individual's options, her offer and the reason"),
    "verify": _Entry("runs", "check a result against its input and its checksums"),
    "compare": _Entry("runs", "price the run's gain by subsidy, tax and enforcement"),
    "report": _Entry("runs", "write a page about a result, for whoever signs the budget"),
    "evaluate": _Entry("evaluate", "measure what a policy gains, on an experiment or a hold-out"),
    "offer": _Entry("offers", "write a round of offers, for people whose tastes are unknown"),
    "simulate": _Entry("offers", "play rules for offers against the true utilities"),
    "estimate": _Entry("models", "fit a plain or nested logit to survey or census records"),
    "prepare": _Entry("models", "turn survey or census records into an input table"),
    "generate": _Entry("models", "write a synthetic population of commuters"),
}


def _command(name: str) -> Command:
    """Imported on first use, so that one command loads nothing of another's."""
    module = import_module(f"persincent_spark.cli.{COMMANDS[name].module}")
    command: Command = getattr(module, name.upper())
    return command


def parser_of(name: str) -> CommandParser:
    """A new parser for one command."""
    parser = CommandParser(name, COMMANDS[name].help)
    _command(name).add_flags(parser)
    parser.finish()
    return parser


def _without_command(argv: Sequence[str]) -> NoReturn:
    """Show the list of commands or the version, or say that no command was named."""
    parser = argparse.ArgumentParser(
        prog="persincent",
        description="Whom to pay, how much and to do what, for the most welfare within a budget.",
    )
    parser.add_argument("--version", action="version", version=f"persincent {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        choices.add_parser(name, help=COMMANDS[name].help)
    parser.parse_args(argv)
    parser.error("the command must come first")


def _terminate(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 a run or a verification failed, 2 bad input or usage."""
    argv = sys.argv[1:] if argv is None else argv
    if not argv or argv[0] not in COMMANDS:
        _without_command(argv)
    logging.getLogger().addHandler(logging.NullHandler())  # py4j logs each Ctrl-C as a crash
    try:
        args = settings.parse(argv[0], argv[1:], list(COMMANDS), parser_of)
        with keeping_interrupts(), spelling(shell=True), console.watching(quiet=args.quiet):
            reply = _command(argv[0]).run(args)
        console.show(reply, as_json=args.json)
    except (InputError, RunError, OSError, MemoryError) as error:
        cause = "out of memory: use --engine spark" if isinstance(error, MemoryError) else error
        console.complain("error", str(cause))
        return 2 if isinstance(error, InputError) or is_bad_path(error) else 1
    except KeyboardInterrupt as interrupt:
        console.complain("error", "interrupted")
        return 128 + int(interrupt.args[0] if interrupt.args else signal.SIGINT)
    return reply.status


def run_process(argv: Sequence[str] | None = None) -> int:
    """`main` for a process of its own, which takes over signals and stops any Spark it starts."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
    try:
        return main(argv)
    finally:
        session.stop_started()
