"""A command's flags, made from the class that declares its Python function's arguments."""

import argparse
from collections.abc import Callable
from dataclasses import MISSING, Field
from typing import Any, NamedTuple

from persincent_spark.cli.console import Reply
from persincent_spark.engines.options import EngineOptions
from persincent_spark.options import HelpGroup, Options, declared, parse_path


class CommandParser(argparse.ArgumentParser):
    """One command's parser. Its help shows the everyday flags first, and the others in parts."""

    def __init__(self, name: str, text: str) -> None:
        # No abbreviations: a flag added later would break a script that relied on one.
        super().__init__(f"persincent {name}", description=text, allow_abbrev=False, add_help=False)
        self.groups = {each: self.add_argument_group(each.value) for each in HelpGroup}

    def add_options(self, kind: type[Options]) -> None:
        """Add a flag for each of its options, or an operand for one that has no default."""
        for each, group in declared(kind):
            if each.metadata["flag"]:
                _add_flag(self.groups[group], each)

    def add_one_of(self, kind: type[Options]) -> None:
        """Add its options as flags of which exactly one must be given."""
        rivals = self.groups[HelpGroup.EVERYDAY].add_mutually_exclusive_group(required=True)
        for each, _ in declared(kind):
            _add_flag(rivals, each)

    def add_flag(self, flag: str, text: str, **keywords: Any) -> None:
        """Add an everyday flag that only the command has."""
        self.groups[HelpGroup.EVERYDAY].add_argument(flag, help=text, **keywords)

    def add_output(self, metavar: str, text: str, *, required: bool = True) -> None:
        """Add --out and --overwrite."""
        self.add_flag("--out", text, type=parse_path, metavar=metavar, required=required)
        self.add_flag("--overwrite", "replace an earlier output", action="store_true")

    def add_format(self) -> None:
        """Add --format."""
        text = "csv also writes a file for a spreadsheet"
        self.add_flag("--format", text, choices=("parquet", "csv"), default="parquet")

    def finish(self) -> None:
        """Add the flags that every command has, and a line of usage with only what is required."""
        if "--engine" not in self._option_string_actions:
            self.add_options(EngineOptions)
        add = self.groups[HelpGroup.SETTINGS].add_argument
        add("--config", metavar="FILE.toml", help="any flag as a key; flags win")
        add("--date", metavar="YYYY-MM-DD", help="for {date} in paths (default: today)")
        add("--json", action="store_true", help="print one JSON object, nothing else")
        add("--quiet", action="store_true", help="show no progress")
        add("-h", "--help", action="help", help="show this help")
        required = [each for each in self._actions if each.required]
        words = [" ".join([*each.option_strings, str(each.metavar)]) for each in required]
        self.usage = " ".join(["%(prog)s", *words, "[options]"])


class Command(NamedTuple):
    """A command. `run` imports what does the work, so that the help stays instant."""

    add_flags: Callable[[CommandParser], None]
    run: Callable[[argparse.Namespace], Reply]


def _flag_of(option: Field[Any]) -> str:
    """Its name on the command line, which has no dashes before it if it is an operand."""
    named = option.metadata["flag"]
    if isinstance(named, str):
        return named
    if option.default is MISSING:
        return option.name
    return "--" + option.name.replace("_", "-")


def _add_flag(group: argparse._ArgumentGroup, option: Field[Any]) -> None:
    flag = _flag_of(option)
    keywords = {"help": option.metadata["help"].replace("%", "%%"), **option.metadata["argparse"]}
    if keywords.get("action") == "append":
        keywords["default"] = []
    elif option.default is not MISSING:
        keywords["default"] = option.default
    elif flag.startswith("--"):
        keywords["required"] = True
    group.add_argument(flag, **keywords)


def keywords(args: argparse.Namespace, kind: type[Options]) -> dict[str, Any]:
    """The values of the flags that `add_options` made, as keywords for the Python function."""
    return {
        each.name: getattr(args, _flag_of(each).removeprefix("--").replace("-", "_"))
        for each, _ in declared(kind)
        if each.metadata["flag"]
    }
