"""What can go wrong, as callers see it."""

import errno
import math
import numbers
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from difflib import get_close_matches
from traceback import walk_stack

from persincent_spark.spelling import argument


class InputError(ValueError):
    """Bad input or usage. The message names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """A run failed although its input was valid. Commands exit with status 1."""


class OutageError(RunError, OSError):
    """A store or a disk failed to answer, so the same run may succeed later."""


class PersincentWarning(UserWarning):
    """The result stands, but deserves a second look."""


def warn(message: str) -> None:
    """Issue a `PersincentWarning` that points at the line which called into this package."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe())]
    last = max(at for at, name in enumerate(modules) if name.startswith("persincent_spark."))
    warnings.warn(message, PersincentWarning, stacklevel=last + 2)


@contextmanager
def quietly() -> Iterator[None]:
    """Without this package's warnings, for work that repeats what has already warned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PersincentWarning)
        yield


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Let Ctrl-C through as itself, even if a cleanup after it raises an error of its own.

    Py4J drops its connection at Ctrl-C, and at times the next one too.
    """
    earlier = sys.exception()
    try:
        yield
    except Exception as error:
        cause = error.__context__
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            cause = cause.__context__
        raise


def suggestion(name: str, known: Sequence[str]) -> str:
    """The end of a message that suggests the known name nearest to `name`, if one is near."""
    near = get_close_matches(name, known, 1)
    return f"; is it {near[0]}?" if near else ""


def is_bad_path(error: BaseException) -> bool:
    """Whether the system refused a path that the user chose, as opposed to failing."""
    refused = isinstance(error, PermissionError | NotADirectoryError | FileExistsError)
    return refused or getattr(error, "errno", None) == errno.ENAMETOOLONG


def require_number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float that is not negative (or is `positive`), else an error."""
    name = argument(name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    if positive and number > 1e100:  # a unit or a scale, which gets multiplied
        raise InputError(f"{name} must be at most 1e100, not {number:g}")
    if positive and number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {number:g}")
    return number


def require_count(name: str, value: object, *, least: int = 0, most: int | None = None) -> int:
    """`value` as a whole number from `least` to `most`, else an error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(
            f"{argument(name)} must be a whole number of at least {least}, not {value!r}"
        )
    if most is not None and int(value) > most:
        raise InputError(f"{argument(name)} must be at most {most}, not {value}")
    return int(value)


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in choices:
        listed = f"{', '.join(choices[:-1])} or {choices[-1]}"
        raise InputError(f"{argument(name)} must be {listed}, not {value!r}")
