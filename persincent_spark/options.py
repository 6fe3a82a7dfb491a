"""Options, declared once.

A field of an `Options` class is a Python keyword with its type and default, a flag of the same
name, a key in a settings file, and the help for all three. A function's arguments are one class,
which inherits the groups of options that it takes:

    @dataclass(frozen=True)
    class SolveArguments(TableOptions, EngineOptions, Budget, InputTable): ...

    @takes(SolveArguments)
    def solve(table, budget=None, **keywords):
        reading = pick(TableOptions, keywords)

`cli/flags.py` makes the command's flags from the same class. Modules that declare options import
nothing heavier than NumPy, so that `--help` is instant.
"""

import argparse
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from enum import Enum
from functools import partial, wraps
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, TypeVar

from persincent_spark.errors import (
    InputError,
    require_choice,
    require_count,
    require_number,
    suggestion,
)

P = ParamSpec("P")
R = TypeVar("R")
Check = Callable[[str, Any], Any]  # from an option's name and value to the value to keep


class HelpGroup(Enum):
    """The parts of a command's `--help`, in order."""

    EVERYDAY = "everyday options"
    LIMITS = "limits and terms"
    TARIFFS = "tariffs"
    FURTHER = "further options"
    COLUMNS = "the input's columns"
    FILES = "reading files"
    ENGINE = "engine and Spark"
    SETTINGS = "settings and printing"


SHARED_GROUPS = (HelpGroup.COLUMNS, HelpGroup.FILES, HelpGroup.ENGINE)


@dataclass(frozen=True)
class Options:
    """A group of options. Making one checks each value. None passes only if it is the default."""

    help_group: ClassVar[HelpGroup]  # of the fields that a class declares itself; else EVERYDAY

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            check = each.metadata.get("check")
            if value is None and each.default == ():
                object.__setattr__(self, each.name, ())
            elif check is not None and (value is not None or each.default is not None):
                object.__setattr__(self, each.name, check(each.name, value))


OptionsT = TypeVar("OptionsT", bound=Options)


def described(
    text: str, *, check: Check | None = None, flag: str | bool = True, **argparse_keywords: Any
) -> dict[str, Any]:
    """A field's metadata. `flag` is another name for the command line, or False for no flag."""
    return {"help": text, "check": check, "flag": flag, "argparse": argparse_keywords}


def option(default: Any, text: str, **description: Any) -> Any:
    """A field with a default. The keywords are those of `described`."""
    return field(default=default, metadata=described(text, **description))


def amount(text: str, metavar: str = "X", *, default: Any = None, positive: bool = False) -> Any:
    """A finite number that is not negative, or that is `positive`."""
    check = partial(require_number, positive=positive)
    return option(default, text, check=check, type=float, metavar=metavar)


def whole_number(
    text: str, metavar: str = "N", *, default: Any = None, least: int = 0, most: int | None = None
) -> Any:
    """An integer from `least` to `most`."""
    check = partial(require_count, least=least, most=most)
    return option(default, text, check=check, type=int, metavar=metavar)


def one_of(choices: Sequence[str], text: str, *, default: Any = None) -> Any:
    """One of a few words."""

    def check(name: str, value: Any) -> Any:
        require_choice(name, value, choices)
        return value

    return option(default, text, check=check, choices=tuple(choices))


def switch(text: str, *, default: Any = False) -> Any:
    """A flag that takes no value."""
    return option(default, text, action="store_true")


def word(text: str, metavar: str) -> Any:
    """A name or a label. It is kept as text, though a pandas header need not be."""
    return option(None, text, check=lambda _, value: str(value), metavar=metavar)


def column(what: str) -> Any:
    """The header of a column."""
    return word(f"the column of {what}", "COL")


def as_names(_: str, value: Any) -> tuple[str, ...]:
    """From a text with commas, or from several names."""
    given = value.split(",") if isinstance(value, str) else value
    distinct = dict.fromkeys(str(name).strip() for name in given)
    return tuple(name for name in distinct if name)


def names(text: str, metavar: str = "COLS") -> Any:
    """Several names, which a flag separates with commas."""
    return option((), f"{text}, as in a,b", check=as_names, metavar=metavar)


def file(text: str, metavar: str = "FILE") -> Any:
    """A path on the command line. In Python it may be a table or a result too."""
    return option(None, text, type=parse_path, metavar=metavar)


def operand(text: str, metavar: str, *, flag: str | bool = True) -> dict[str, Any]:
    """The metadata of a path that a command takes by position: a field with no default."""
    return described(text, flag=flag, type=parse_path, metavar=metavar)


def parse_path(text: str) -> str:
    """The type of every path argument: `{date}` is filled in, and a settings file anchors it."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def parse_scale(text: str) -> float | str:
    """A number, or else a column's header."""
    try:
        return float(text)
    except ValueError:
        return text


def probability(text: str) -> float:
    """Parse 0.05 or 5%."""
    if text.endswith("%"):
        return float(text[:-1]) / 100
    return float(text)


class Destination(NamedTuple):
    """Where a command writes its result. It is claimed first, so that a refusal wastes no work."""

    out: str
    overwrite: bool = False
    format: str = "parquet"


def pick(kind: type[OptionsT], keywords: Mapping[str, Any]) -> OptionsT:
    """One group of options, from a function's keywords. The others are ignored."""
    return kind(**keywords_for(kind, keywords))


def keywords_for(kind: type[Options], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `keywords` that are fields of `kind`."""
    return {each.name: keywords[each.name] for each in fields(kind) if each.name in keywords}


class Declared(NamedTuple):
    """An option, and the part of the help in which it stands."""

    field: Field[Any]
    group: HelpGroup


def declared(kind: type[Options]) -> list[Declared]:
    """Its options: those that go by position, and then the others in the order of the help."""
    groups: dict[str, HelpGroup] = {}
    for base in reversed(kind.__mro__):
        group = vars(base).get("help_group", HelpGroup.EVERYDAY)
        groups |= dict.fromkeys(inspect.get_annotations(base), group)
    found = [Declared(each, groups[each.name]) for each in fields(kind) if each.metadata]
    order = list(HelpGroup)
    return sorted(found, key=lambda each: (each.field.kw_only, order.index(each.group)))


# Flags that are no keywords, with what to do in Python.
_ONLY_FOR_COMMANDS = {
    "out": "; in Python, results are written with save(path)",
    "overwrite": "; in Python, results are written with save(path, overwrite=True)",
    "format": "; results are written as CSV with save(path, format='csv')",
    "out_table": "; in Python, write run.allocation with Spark",
    "config": "; only the command reads a settings file",
}


def takes(arguments: Callable[P, Options]) -> Callable[[Callable[..., R]], Callable[P, R]]:
    """Give a function the signature of a class of arguments, for editors and for `help()`.

    The function gets only what the caller gave. An unknown keyword is an `InputError`.
    """
    return partial(_with_arguments, arguments, False)


def method_takes(
    arguments: Callable[P, Options],
) -> Callable[[Callable[..., R]], Callable[Concatenate[Any, P], R]]:
    """`takes`, for a method or a class method."""
    return partial(_with_arguments, arguments, True)


def _with_arguments(kind: Any, is_method: bool, function: Callable[..., Any]) -> Any:
    options = declared(kind)
    own = inspect.signature(function)
    parameters = [_parameter(each.field) for each in options]
    known = [each.name for each in parameters]
    if is_method:
        parameters.insert(0, next(iter(own.parameters.values())))

    @wraps(function)
    def checked(*positional: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                advice = _ONLY_FOR_COMMANDS.get(name) or suggestion(name, known)
                raise InputError(f"unknown option {name}{advice}")
        return function(*positional, **keywords)

    checked.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    checked.__doc__ = _with_help(inspect.getdoc(function) or "", options)
    return checked


def _parameter(each: Field[Any]) -> inspect.Parameter:
    parameter = inspect.Parameter
    kind = parameter.KEYWORD_ONLY if each.kw_only else parameter.POSITIONAL_OR_KEYWORD
    default = parameter.empty if each.default is MISSING else each.default
    return parameter(each.name, kind, default=default, annotation=each.type)


def _with_help(docstring: str, options: Sequence[Declared]) -> str:
    """The docstring, with its own options before any example, and the shared ones at its end."""
    own, shared = "", ""
    for each in options:
        line = f"\n    {each.field.name}: {each.field.metadata['help']}"
        if each.group in SHARED_GROUPS:
            shared += line
        else:
            own += line
    text, *examples = re.split(r"\n\n(?=Raises:|>>>)", docstring)
    parts = [text, f"Args:{own}", *examples]
    if shared:
        parts.append(f"Keyword Args:{shared}")
    return "\n\n".join(parts)
