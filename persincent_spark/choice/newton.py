"""Newton's method on the likelihood, and the reasons why it may have no maximum.

The plain logit's log-likelihood is concave, so its search starts from zero and can tell when a
coefficient runs off to infinity. A nested logit's is not. Its search starts from the plain maximum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from operator import add

import numpy as np

from persincent_spark.choice.design import DesignLayout, PassSums
from persincent_spark.display import listed
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.progress import stage
from persincent_spark.tables.model_columns import LEAST_NEST_COEFFICIENT

# The search ends when the next step, measured in standard errors and squared, is below this.
TOLERANCE = 1e-10
# Near a maximum that size is the square of the last one. On the way to a maximum at infinity it is
# a steady fraction of it. So the last size must have fallen by this factor.
FINAL_FALL = 100
ROUNDING = 1e-12  # the share by which a step may seem to lower the log-likelihood
# Least eigenvalues of the information, once its diagonal is 1: at the start, and on the way.
COLLINEAR = 1e-11
SINGULAR = 1e-15
# A message names a coefficient whose part in the trouble is at least this share of the largest.
PART_IN_COLLINEARITY = 1e-4
PART_IN_SEPARATION = 0.02
_ADVICE = "Drop or merge the term, or filter out the individuals whom it concerns"
FLATTEST = 1e-6  # where the information is not positive, its eigenvalues count as at least this
LARGEST_FALL = 0.5  # of a nest's coefficient in one step, as a share


@dataclass(frozen=True)
class Maximum:
    """Where Newton's method ended."""

    coefficients: Floats
    is_free: Bools  # neither fixed, nor a nest's that ended at 1
    sums: PassSums  # at the last point of the search, which is as good as `coefficients`
    inverse_information: Floats  # 0 for those that are not free
    converged: bool


class NewtonSearch:
    """The search for one model's maximum. `nests` and `fixed` are by coefficient."""

    null_log_likelihood: float

    def __init__(
        self,
        design: Frame,
        layout: DesignLayout,
        nests: Sequence[str],
        fixed: Mapping[str, float],
        mean_weight: float,
        max_passes: int,
    ) -> None:
        self.design = design
        self.layout = layout
        self.is_nest = np.isin(layout.names, nests)
        self.is_fixed = np.isin(layout.names, list(fixed))
        self.start = np.array([fixed.get(name, float(name in nests)) for name in layout.names])
        self.mean_weight = mean_weight
        self.max_passes = max_passes
        self.passes = 0

    def run(self) -> Maximum:
        plain = self._plain_maximum()
        if not self.is_nest.any():
            return plain
        return self._nested_maximum(plain.coefficients)

    def _plain_maximum(self) -> Maximum:
        layout = self.layout.without_nests()
        is_free = ~self.is_fixed & ~self.is_nest
        point = self.start
        step = np.zeros(len(point))
        at_zero = sums = self._evaluate(layout, step)
        self.null_log_likelihood = at_zero.log_likelihood
        _check_identified(layout.names, at_zero, is_free)
        if point[~self.is_nest].any():
            sums = self._evaluate(layout, point)
        last_size = np.inf
        while True:
            inverse = _inverse(sums.information, is_free)
            if inverse is None:
                raise _separation(layout.names, at_zero, step)
            step = inverse @ sums.gradient
            size = float(step @ sums.gradient) / self.mean_weight
            if size < TOLERANCE:
                if size > last_size / FINAL_FALL:
                    raise _separation(layout.names, at_zero, step)
                return Maximum(point + step, is_free, sums, inverse, converged=True)
            taken = self._halve_until_better(layout, point, step, sums.log_likelihood)
            if taken is None:
                return Maximum(point, is_free, sums, inverse, converged=False)
            step = taken[0] - point
            point, sums = taken
            last_size = size

    def _nested_maximum(self, point: Floats) -> Maximum:
        sums = self._evaluate(self.layout, point)
        _check_nests_identified(self.layout.names, sums, ~self.is_fixed, self.is_nest)
        while True:
            is_at_one = self.is_nest & (point == 1)
            is_free = ~self.is_fixed & ~(is_at_one & (sums.gradient >= 0))
            inverse, is_concave = _uphill_inverse(sums.information, is_free)
            step = inverse @ sums.gradient
            if (is_at_one & (step > 0)).any():  # the others move first, and may turn it round
                others = _uphill_inverse(sums.information, is_free & ~(is_at_one & (step > 0)))[0]
                step = others @ sums.gradient
            if float(step @ sums.gradient) / self.mean_weight < TOLERANCE:
                if not is_concave:
                    raise _no_nested_maximum(self.layout.names, is_free & self.is_nest)
                return Maximum(self._moved(point, step), is_free, sums, inverse, converged=True)
            fall = np.max(-step[self.is_nest] / point[self.is_nest])
            if fall > LARGEST_FALL:
                step = step * LARGEST_FALL / fall
            taken = self._halve_until_better(self.layout, point, step, sums.log_likelihood)
            if taken is None:
                return Maximum(point, is_free, sums, inverse, converged=False)
            point, sums = taken
            is_vanishing = self.is_nest & (point < LEAST_NEST_COEFFICIENT)
            if is_vanishing.any():
                raise _no_nested_maximum(self.layout.names, is_vanishing)

    def _moved(self, point: Floats, step: Floats) -> Floats:
        return np.where(self.is_nest, np.minimum(point + step, 1.0), point + step)

    def _halve_until_better(
        self, layout: DesignLayout, point: Floats, step: Floats, log_likelihood: float
    ) -> tuple[Floats, PassSums] | None:
        """A point whose likelihood is no lower, and the sums there; None if passes run out."""
        floor = log_likelihood * (1 + ROUNDING) - ROUNDING * self.mean_weight
        while self.passes < self.max_passes:
            moved = self._moved(point, step)
            sums = self._evaluate(layout, moved)
            if sums.log_likelihood >= floor:
                return moved, sums
            step = step / 2
        return None

    def _evaluate(self, layout: DesignLayout, coefficients: Floats) -> PassSums:
        """One pass over the design. The first also finds the variables' ranges."""
        self.passes += 1
        kernel = partial(layout.sums, coefficients, self.passes == 1)
        with stage(f"maximising the likelihood: pass {self.passes}"):
            sums: PassSums | None = self.design.fold(kernel, add)
        assert sums is not None
        return sums


def _spectrum(matrix: Floats, which: Bools) -> tuple[Floats, Floats]:
    """Of that part of the matrix, scaled to a diagonal of ±1: its eigenvalues, and their vectors
    in the units of all the coefficients."""
    part = matrix[np.ix_(which, which)]
    spread = np.sqrt(np.maximum(np.abs(np.diag(part)), 1e-300))
    values, own_vectors = np.linalg.eigh(part / spread / spread[:, None])
    vectors = np.zeros((len(which), len(values)))
    vectors[which] = own_vectors / spread[:, None]
    return values, vectors


def _inverse(information: Floats, is_free: Bools) -> Floats | None:
    """None if it is singular."""
    if not (np.isfinite(information).all() and (np.diag(information)[is_free] > 0).all()):
        return None
    values, vectors = _spectrum(information, is_free)
    if (values < SINGULAR).any():
        return None
    inverse: Floats = (vectors / values) @ vectors.T
    return inverse


def _uphill_inverse(information: Floats, is_free: Bools) -> tuple[Floats, bool]:
    """An inverse whose step goes uphill, and whether the information was positive as it is."""
    values, vectors = _spectrum(information, is_free)
    is_positive = bool((values > COLLINEAR).all())
    if not is_positive:
        values = np.maximum(np.abs(values), FLATTEST)
    return (vectors / values) @ vectors.T, is_positive


def _named(names: Sequence[str], which: Bools) -> str:
    return listed(list(compress(names, which)), 12)


def _collinear(matrix: Floats, is_free: Bools) -> Bools:
    """The coefficients that take part in a combination along which the matrix is 0."""
    values, vectors = _spectrum(matrix, is_free)
    part = np.linalg.norm(vectors[:, values < COLLINEAR], axis=1) * np.sqrt(np.abs(np.diag(matrix)))
    involved: Bools = part > PART_IN_COLLINEARITY * part.max()
    return involved


def _check_identified(names: Sequence[str], at_zero: PassSums, is_free: Bools) -> None:
    """Each free coefficient's variable must vary, on its own, and not always one way."""
    never_lower, never_higher = at_zero.lowest == 0, at_zero.highest == 0
    is_flat = never_lower & never_higher & is_free
    if is_flat.any():
        raise InputError(
            f"cannot estimate {_named(names, is_flat)}: the value never differs between "
            "an individual's alternatives. An attribute of the individual belongs in "
            "[utility.individual]; a value that is always 0 for an alternative needs the term's "
            "`alternatives`, to leave that one out"
        )
    involved = _collinear(at_zero.information, is_free)
    if involved.any():
        raise InputError(
            f"collinear terms: {_named(names, involved)}. One is a combination of the others, so "
            "their coefficients cannot be told apart: drop one, or give categories a base"
        )
    is_one_way = (never_lower | never_higher) & is_free
    if is_one_way.any():
        raise InputError(
            f"perfect separation by {_named(names, is_one_way)}: wherever it differs "
            "between alternatives it predicts the choice exactly, as when nobody in a category "
            f"chooses some alternative, so its coefficient is infinite. {_ADVICE}"
        )


def _separation(names: Sequence[str], at_zero: PassSums, step: Floats) -> InputError:
    """The error for a search that runs off to infinity in the direction of `step`."""
    part = np.abs(step * np.sqrt(np.diag(at_zero.information)))
    involved = part >= PART_IN_SEPARATION * part.max()
    return InputError(
        f"perfect separation by {_named(names, involved)}: together they predict some "
        f"choices exactly, so their coefficients grow without limit. {_ADVICE}"
    )


def _check_nests_identified(
    names: Sequence[str], sums: PassSums, is_free: Bools, is_nest: Bools
) -> None:
    """Each nest's coefficient must change the probabilities in a way that no other does."""
    is_idle = is_nest & is_free & (np.diag(sums.scores) <= ROUNDING**2 * sums.scores.max())
    involved = is_idle if is_idle.any() else _collinear(sums.scores, is_free) & is_nest
    if involved.any():
        raise InputError(
            f"cannot estimate {_named(names, involved)}: a nest needs individuals who have two of "
            "its alternatives and one outside it, and a term that varies. Change the nest, or give "
            "its value under [fixed]"
        )


def _no_nested_maximum(names: Sequence[str], which: Bools) -> InputError:
    return InputError(
        f"the likelihood has no maximum in {_named(names, which)} between "
        f"{LEAST_NEST_COEFFICIENT} and 1. Change the nest, or give its value under [fixed]"
    )
