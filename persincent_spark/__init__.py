"""Allocate personalised incentives under a budget, on Spark or in process.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from persincent_spark.errors import InputError, PersincentWarning, RunError

if TYPE_CHECKING:
    from persincent_spark.allocation.run import Run, load
    from persincent_spark.allocation.solve import solve
    from persincent_spark.allocation.summary import Summary

__version__ = "0.1.0"
__all__ = ["InputError", "PersincentWarning", "Run", "RunError", "Summary", "load", "solve"]

# Imported on first use, so that `persincent --help` loads neither pandas nor Spark.
_HOMES = {
    "Run": "allocation.run",
    "Summary": "allocation.summary",
    "load": "allocation.run",
    "solve": "allocation.solve",
    "explain": "allocation.explain",
    "verify": "allocation.verify",
    "apply_price": "allocation.arrivals",
    "compare": "allocation.compare",
    "generate": "choice.generate",
    "estimate": "choice.estimate",
    "prepare": "choice.prepare",
    "offer": "offers.offer",
    "simulate": "offers.simulate",
    "write_report": "report.page",
    "figure": "report.figures",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
