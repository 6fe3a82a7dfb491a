"""The `persincent` command, and the entry point of `jobs/`."""

import argparse
import logging
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from persincent_spark.cli import arguments, console, settings
from persincent_spark.engines.spark import session
from persincent_spark.errors import InputError, RunError, is_bad_path, keeping_interrupts
from persincent_spark.spelling import spelling
from persincent_spark.version import __version__

# Each is a module here, with HELP, add_arguments(parser) and run(args) -> console.Outcome.
# A module imports its capability inside `run`, so that --help stays instant.
COMMANDS = (
    "generate",
    "solve",
    "query",
    "explain",
    "verify",
    "estimate",
    "prepare",
    "offer",
    "simulate",
    "compare",
    "evaluate",
    "report",
)


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The main parser, and each command's own."""
    parser = argparse.ArgumentParser(
        prog="persincent",
        description="Whom to pay, how much and to do what, for the most welfare within a budget.",
    )
    parser.add_argument("--version", action="version", version=f"persincent {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {}
    for name in COMMANDS:
        module = import_module(f"persincent_spark.cli.{name}")
        # No abbreviations: a flag added later would break a script that relied on one.
        command = choices.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        arguments.add_common(command)
        commands[name] = command
    return parser, commands


def _terminate(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 a run or a verification failed, 2 bad input or usage."""
    parser, commands = build_parser()
    logging.getLogger().addHandler(logging.NullHandler())  # py4j logs each Ctrl-C as a crash
    try:
        args = settings.parse(parser, commands, sys.argv[1:] if argv is None else argv)
        with keeping_interrupts(), spelling(shell=True), console.watching(quiet=args.quiet):
            module = import_module(f"persincent_spark.cli.{args.command}")
            outcome: console.Outcome = module.run(args)
        console.show(outcome, as_json=args.json)
    except (InputError, RunError, OSError, MemoryError) as error:
        cause = "out of memory: use --engine spark" if isinstance(error, MemoryError) else error
        console.complain("error", str(cause))
        return 2 if isinstance(error, InputError) or is_bad_path(error) else 1
    except KeyboardInterrupt as interrupt:
        console.complain("error", "interrupted")
        return 128 + int(interrupt.args[0] if interrupt.args else signal.SIGINT)
    return outcome.status


def run_process(argv: Sequence[str] | None = None) -> int:
    """`main` for a process of its own, which takes over signals and stops any Spark it starts."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
    try:
        return main(argv)
    finally:
        session.stop_started()
