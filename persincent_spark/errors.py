"""What can go wrong, as callers see it."""

import math
import numbers
import warnings
from decimal import Decimal


class InputError(ValueError):
    """Bad input or usage. The message names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """A run failed on sound input. Commands exit with status 1."""


class PersincentWarning(UserWarning):
    """The result stands, but deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, PersincentWarning, stacklevel=3)


def require_number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float that is not negative (or is `positive`), else an error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    if positive and number > 1e100:  # a unit or a scale, which gets multiplied
        raise InputError(f"{name} must be at most 1e100, not {number:g}")
    if positive and number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {number:g}")
    return number


def require_count(name: str, value: object, *, least: int = 0) -> int:
    """`value` as a whole number of at least `least`, else an error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
