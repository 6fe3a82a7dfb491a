"""Calls to HiGHS, through SciPy. Only the driver needs it.

Ctrl-C has to wait while HiGHS runs. Before SciPy 1.15 so does every other thread, even the one
that keeps a lock alive. So only short calls run in this process.
"""

import ctypes
import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.limits.child import call_in_child
from persincent_spark.errors import RunError
from persincent_spark.kernels.segments import Floats
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import in_shell

Matrix = Any  # a sparse array
SHORT_INTEGERS = 12_000  # with more, HiGHS goes for seconds without a look at its clock
LARGEST_BOUND = 1e15  # of a row: HiGHS takes much larger ones for infinite
_SOLVED, _INFEASIBLE = 0, 2  # SciPy's statuses
_diverting = threading.RLock()


def sparse() -> Any:
    """`scipy.sparse`, imported on first use."""
    try:
        import scipy.sparse
    except ImportError:
        raise RunError("limits need SciPy on the driver: pip install scipy") from None
    return scipy.sparse


def diagonal(values: Floats) -> Matrix:
    """The matrix that scales rows or columns by these values."""
    places = np.arange(len(values))
    return sparse().csr_array((values, (places, places)), (len(values), len(values)))


@contextmanager
def _quiet() -> Iterator[None]:
    """A block in which HiGHS cannot print."""
    with _diverting, ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Unrecognized options")  # they are passed on
        with suppress(OSError, ValueError):  # there may be no standard output
            stack.enter_context(_filtered_output())
        yield


@contextmanager
def _filtered_output() -> Iterator[None]:
    """Hold standard output back, and drop HiGHS's debugging lines: no option turns them off."""
    with TemporaryFile() as held, open(os.dup(1), "wb") as original:
        os.dup2(held.fileno(), 1)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(original.fileno(), 1)
            held.seek(0)
            if not in_shell.get():  # in a caller's process, other threads may have printed
                original.writelines(line for line in held if not line.startswith(b"Highs"))


def _run(call: partial[Any], options: dict[str, Any], *, may_be_short: bool = True) -> Any:
    """The result of SciPy's `call`. A long one starts again, in a process of its own.

    HiGHS repeats its steps there, so the result does not depend on where it ran.
    """
    if may_be_short:
        allowed = options.get("time_limit", np.inf)
        short = SIZES.highs_seconds_in_process
        with _quiet():
            started = time.monotonic()
            found = call(options=options | {"time_limit": min(allowed, short)})
            was_cut_short = allowed > short and time.monotonic() - started >= short
        if not was_cut_short:
            return found
    return call_in_child(partial(call, options=options), "HiGHS")


def _is_infeasible(found: Any) -> bool:
    """SciPy gives the same status for a model that HiGHS refuses."""
    return bool(found.status == _INFEASIBLE and "infeasible" in found.message.lower())


class LinearOptimum(NamedTuple):
    """The optimum of a linear program."""

    value: float
    x: Floats
    duals: Floats  # of the equalities


def solve_linear(
    cost: Floats, upper: Floats, equal: Matrix, to: Floats, choose_one: Matrix
) -> LinearOptimum | None:
    """Minimise `cost` over 0 ≤ x ≤ `upper`, with `equal` x = `to` and `choose_one` x ≤ 1.

    None if nothing is feasible.
    """
    from scipy import optimize

    problem = {"A_eq": equal, "b_eq": to, "bounds": np.column_stack([np.zeros(len(upper)), upper])}
    if choose_one.shape[0]:
        problem |= {"A_ub": choose_one, "b_ub": np.ones(choose_one.shape[0])}
    for method, presolve in (("highs-ds", False), ("highs-ds", True), ("highs-ipm", True)):
        call = partial(optimize.linprog, cost, **problem, method=method)
        found = _run(call, {"presolve": presolve})
        if found.status == _SOLVED:
            return LinearOptimum(found.fun, found.x, found.eqlin.marginals)
        if _is_infeasible(found):
            return None
    raise RunError(f"HiGHS could not price the limits: {found.message}")


class IntegerResult(NamedTuple):
    """What a search for integers found."""

    x: Floats | None
    bound: float  # no solution costs less; infinite if there is none
    nodes: int
    is_finished: bool


def solve_integer(
    cost: Floats, upper: Floats, whole: int, rows: Matrix, at_most: Floats, **options: Any
) -> IntegerResult:
    """Minimise `cost` over 0 ≤ x ≤ `upper`, with `rows` x ≤ `at_most`.

    The first `whole` variables are integers.
    """
    from scipy import optimize

    call = partial(
        optimize.milp,
        cost,
        integrality=np.arange(len(cost)) < whole,
        bounds=optimize.Bounds(0, upper),
        constraints=optimize.LinearConstraint(rows, ub=at_most),
    )
    found = _run(call, options, may_be_short=whole <= SHORT_INTEGERS)
    if _is_infeasible(found):
        return IntegerResult(None, np.inf, nodes=0, is_finished=True)
    is_finished = found.status == _SOLVED
    bound = found.get("mip_dual_bound")
    if bound is None:
        bound = found.fun if is_finished else -np.inf
    return IntegerResult(found.x, bound, int(found.get("mip_node_count") or 0), is_finished)
