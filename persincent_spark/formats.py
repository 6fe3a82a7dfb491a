"""Figures as people read them, at a terminal or on a page."""

import math
import re


def number(value: float | None, unit: str | None = None) -> str:
    """Rounded for reading: two decimals, or more to keep four digits."""
    if value is None:
        return "none"
    if value and not 1e-6 <= abs(value) < 1e15:
        text = f"{value:.4g}"
    else:
        decimals = max(2, 3 - math.floor(math.log10(abs(value)))) if value else 2
        text = re.sub(r"\.0+$|(\.\d\d\d*?)0+$", r"\1", f"{value + 0.0:,.{decimals}f}")
    return f"{text} {unit}" if unit else text
