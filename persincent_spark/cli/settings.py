"""Settings files: every flag can stand in TOML, and flags win."""

import argparse
import datetime
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from persincent_spark.documents import parse_toml
from persincent_spark.errors import InputError, suggestion
from persincent_spark.options import parse_path, parse_scale
from persincent_spark.tables.options import displaced_by

Parser = argparse.ArgumentParser
ParserOf = Callable[[str], Parser]  # makes the parser of a command
_DATE = re.compile(r"\{(date|yesterday)(?::([^}]+))?\}")
_MEANT_AS_DATE = re.compile(r"\{\s*(?:date|yesterday|today|ds)\s*(?::[^}]*)?\}", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"%-?[HIMSfpRTX]")


def parse(
    name: str, words: Sequence[str], commands: Sequence[str], parser_of: ParserOf
) -> argparse.Namespace:
    """Parse one command's words, with defaults from the --config file and dates filled in."""
    parser = parser_of(name)
    words = _join_negative_numbers(words)
    scout = Parser(prog=parser.prog, add_help=False, allow_abbrev=False)
    scout.add_argument("--config")
    config = scout.parse_known_args(words)[0].config
    actions = _actions(parser)
    if config is not None:
        _preset(parser, _read(config, name, commands, parser_of, words), words)
    args, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        flags = [flag for action in actions.values() for flag in action.option_strings]
        advice = suggestion(unknown[0].partition("=")[0], flags)
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    _fill_dates(args, [key for key, action in actions.items() if action.type is parse_path])
    return args


def _preset(parser: Parser, settings: Mapping[str, Any], words: Sequence[str]) -> None:
    """Make the settings the parser's defaults, so that the flags among `words` win."""
    actions = _actions(parser)
    displaced = displaced_by(name for name, action in actions.items() if _given(action, words))
    preset = {name: value for name, value in settings.items() if name not in displaced}
    for name, value in preset.items():
        action = actions[name]
        action.required = False
        action.default = value
        if not action.option_strings and action.nargs is None:
            action.nargs = "?"
        if isinstance(action, argparse._AppendAction) and _given(action, words):
            action.default = []
        if isinstance(action, argparse._StoreTrueAction):  # so that a flag can win here too
            negation = f"--no-{action.option_strings[-1][2:]}"
            parser.add_argument(negation, dest=name, action="store_false", default=value)
    for group in parser._mutually_exclusive_groups:
        members = group._group_actions
        if any(action.dest in preset for action in members):
            group.required = False
            if any(_given(action, words) for action in members):
                parser.set_defaults(**{action.dest: None for action in members})


def _fill_dates(args: argparse.Namespace, paths: Sequence[str]) -> None:
    """Fill in each of these arguments. Those that name yesterday are listed in `of_yesterday`."""
    day = _day(args.date)
    args.of_yesterday = set()
    for name in paths:
        path = getattr(args, name)
        if isinstance(path, str):
            _check_dates(path)
            setattr(args, name, _DATE.sub(partial(_filled, day), path))
            if any(word == "yesterday" for word, _ in _DATE.findall(path)):
                args.of_yesterday.add(name)


def _check_dates(path: str) -> None:
    """Refuse a mistyped date, with which the runs of different days would share a path."""
    for written in _MEANT_AS_DATE.findall(path):
        match = _DATE.fullmatch(written)
        if match is None:
            raise InputError(
                f"{written} in {path} is not filled in: write {{date}} or {{yesterday}}"
            )
        layout = match[2]
        if layout and ("%" not in layout or _TIME_OF_DAY.search(layout)):
            raise InputError(
                f"{written} in {path} is not the format of a day: write %Y for the year, "
                "%m for the month and %d for the day, as in {date:%Y-%m-%d}"
            )


def _filled(day: datetime.date, match: re.Match[str]) -> str:
    if match[1] == "yesterday" and day > datetime.date.min:
        day -= datetime.timedelta(days=1)
    return f"{day:{match[2] or ''}}"


def _join_negative_numbers(words: Sequence[str]) -> list[str]:
    """argparse takes the -1e9 of `--flag -1e9` for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word) and joined[-1].startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _given(action: argparse.Action, words: Sequence[str]) -> bool:
    return any(word.partition("=")[0] in action.option_strings for word in words)


def _actions(command: Parser) -> dict[str, argparse.Action]:
    return {a.dest: a for a in command._actions if a.dest not in ("help", "config")}


def _day(text: str | None) -> datetime.date:
    try:
        return datetime.date.today() if text is None else datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--date takes YYYY-MM-DD, not {text!r}") from None


def _read(
    file: str, command: str, commands: Sequence[str], parser_of: ParserOf, words: Sequence[str]
) -> dict[str, Any]:
    """Top-level keys serve each command that has them; a `[command]` table serves just one."""
    try:
        with open(os.path.expanduser(file), encoding="utf-8-sig") as text:
            document = parse_toml(text.read())
    except OSError as error:
        raise InputError(f"cannot read the settings file {file}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"the settings file {file} is not TOML in UTF-8: {error}") from None

    if not document:  # as a failed copy leaves it; the run would have no budget
        raise InputError(f"the settings file {file} holds no settings")
    sections = {k: v for k, v in document.items() if k in commands and isinstance(v, dict)}
    shared = {key: value for key, value in document.items() if key not in sections}
    actions = _actions(parser_of(command))
    if any(key.replace("-", "_") not in actions for key in shared):
        _refuse_unknown(
            file, shared, [key for each in commands for key in _actions(parser_of(each))]
        )
    for name, section in sections.items():
        _refuse_unknown(f"[{name}] of {file}", section, list(_actions(parser_of(name))))
    if command == "solve" and shared.keys() & {"previous", "seed"}:
        shared = _for_solve(shared, sections, {each: parser_of(each) for each in commands})
    if command in ("solve", "evaluate") and ("query" in sections or "run" in shared):
        for key in ("max_price", "max-price"):  # it is the query's question
            shared.pop(key, None)
    if "rule" in actions and not _names_a_tariff(shared | sections.get(command, {}), words):
        shared.pop("by", None)  # it is the report's
    folder = os.path.dirname(os.path.abspath(file))
    return {
        name: _convert(actions[name], value, f"{key} in {file}", folder)
        for key, value in (*shared.items(), *sections.get(command, {}).items())
        if (name := key.replace("-", "_")) in actions
    }


def _names_a_tariff(settings: Mapping[str, Any], words: Sequence[str]) -> bool:
    rules = [str(settings.get("rule"))]
    rules += [after for before, after in pairwise(words) if before == "--rule"]
    rules += [word for word in words if word.startswith("--rule=")]
    return any("tariff" in each for each in rules)


def _for_solve(
    shared: Mapping[str, Any], sections: Mapping[str, Any], commands: Mapping[str, Parser]
) -> dict[str, Any]:
    """Without a top-level `seed` or `previous` that the file holds for another command.

    Stored settings files may share these keys among other commands, without meaning `solve`.
    """
    names = {key.replace("-", "_") for key in shared} - _actions(commands["solve"]).keys()
    others = [
        _actions(each)
        for name, each in commands.items()
        if name != "solve" and (name in sections or names & _actions(each).keys())
    ]
    has_holdout = "holdout" in shared or "holdout" in sections.get("solve", ())
    keys = ("previous",) if has_holdout else ("previous", "seed")
    taken = {key for key in keys if any(key in actions for actions in others)}
    return {key: value for key, value in shared.items() if key not in taken}


def _refuse_unknown(where: str, table: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in table:
        if key.replace("-", "_") not in known:
            raise InputError(f"unknown key {key} in {where}{suggestion(key, known)}")


def _convert(action: argparse.Action, value: Any, where: str, folder: str) -> Any:
    if isinstance(action, argparse._StoreTrueAction | argparse.BooleanOptionalAction):
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, not {value!r}")
        return value
    if isinstance(action, argparse._AppendAction):
        if isinstance(value, dict):
            value = [
                f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in value.items()
            ]
        values = value if isinstance(value, list) else [value]
        return [_convert_one(action, each, where, folder) for each in values]
    if isinstance(value, dict) and action.dest == "costs":
        return value
    if isinstance(value, list) and action.type is None and not action.choices:
        return [str(each) for each in value] if action.dest == "keep" else ",".join(map(str, value))
    return _convert_one(action, value, where, folder)


def _convert_one(action: argparse.Action, value: Any, where: str, folder: str) -> Any:
    try:
        if isinstance(value, bool | list | dict) or "\0" in str(value):
            raise ValueError(value)
        converted: Any = action.type(str(value)) if callable(action.type) else str(value)
    except (ValueError, argparse.ArgumentTypeError):
        kinds: dict[Any, str] = {float: "a number", int: "a whole number"}
        kinds[parse_scale] = "a number or a header"
        raise InputError(
            f"{where} must be {kinds.get(action.type, 'text')}, not {value!r}"
        ) from None
    if action.choices and converted not in action.choices:
        raise InputError(f"{where} must be one of {', '.join(action.choices)}, not {value!r}")
    # A scheduler's working folder is anybody's guess, so paths count from the settings file.
    if action.type is parse_path and not re.match(r"[A-Za-z][\w+.-]+:|~", converted):
        return os.path.normpath(os.path.join(folder, converted))
    return converted
