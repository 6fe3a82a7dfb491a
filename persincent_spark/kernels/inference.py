"""Standard errors by a bootstrap on folds, and tests of how unlikely a count is.

Clusters are hashed into a few folds, and the folds are drawn again. Folds are independent, as the
clusters in them are. So totals by fold are all that a replicate needs, and its cost does not grow
with the data.

The tests give logarithms. Their counts may be fractions, such as effective sizes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.hashing import GOLDEN, mix
from persincent_spark.kernels.segments import Array, Floats, Hashes, Ints
from persincent_spark.kernels.streams import FOLD_STREAM, RESAMPLE_STREAM

FOLDS = 1024
FOLDS_TO_HOLD = 50  # for each total that replicates hold, which takes one fold's worth of variance
CORRELATIONS = (0.01, 0.03, 0.1, 0.3, 0.6)  # within a sample, that `log_overdispersion` tries

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def fold_of(clusters: Hashes, seed: int) -> Ints:
    """Each cluster's fold."""
    return (uniform(clusters, seed, FOLD_STREAM) * FOLDS).astype(np.int64)


@dataclass(frozen=True)
class Resamples:
    """A weight for each replicate and fold. Every replicate has the sample's number of people."""

    weights: Floats
    folds: int  # that are not empty
    widening: float = 1.0  # of errors, for what was fitted on the sample beforehand

    @classmethod
    def of(cls, heads: Array, replicates: int, seed: int) -> "Resamples":
        """`heads` is the people in each fold. At least two folds must have some."""
        filled = np.flatnonzero(heads)
        keys = mix(np.arange(replicates * len(filled), dtype=np.uint64) + GOLDEN)
        drawn = filled[(uniform(keys, seed, RESAMPLE_STREAM) * len(filled)).astype(np.int64)]
        cells = np.repeat(np.arange(replicates) * FOLDS, len(filled)) + drawn
        counts = np.bincount(cells, minlength=replicates * FOLDS).reshape(replicates, FOLDS)
        people = heads.astype(np.float64)
        return cls(counts * (people.sum() / (counts @ people))[:, None], len(filled))

    def holding(self, by_fold: Array, heads: Array) -> "Resamples":
        """With the least change of weights that keeps each column's total at the sample's.

        With few folds they stay as they are, and errors err on the large side.
        """
        if self.folds < FOLDS_TO_HOLD * by_fold.shape[1]:
            return self
        held = np.column_stack([by_fold, heads]).astype(np.float64)
        held /= np.maximum(np.abs(held).max(axis=0), 1.0)
        change = (self.weights - 1) @ held @ np.linalg.pinv(held, rcond=1e-8)
        return replace(self, weights=self.weights - change)

    def totals(self, by_fold: Floats) -> Floats:
        """Each replicate's total of an array whose first axis is the fold."""
        return self.weights @ by_fold

    def along(self, cost: Floats, gain: Floats, budgets: Floats) -> Floats:
        """Each replicate's gain at each budget, from what each fold adds in each range."""
        spent, gained = (np.cumsum(self.totals(each), axis=1) for each in (cost, gain))
        return np.array([np.interp(budgets, x, y) for x, y in zip(spent, gained, strict=True)])

    def error(self, replicates: Floats) -> Floats:
        """The standard error, for each column. A replicate that is NaN is left out."""
        spread: Floats = np.nanstd(replicates, axis=0, ddof=1)
        return spread * self.widening * float(np.sqrt(self.folds / (self.folds - 1)))

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """Of two estimates, from their replicates. It is scaled as `error` is."""
        is_known = ~np.isnan(first + second)
        covariance: Floats = np.cov(first[is_known], second[is_known])
        return covariance * self.widening**2 * self.folds / (self.folds - 1)


def ratio_interval(above: float, below: float, covariance: Floats, z: float) -> list[float] | None:
    """Fieller's: the ratios r for which above − r × below is within `z` standard errors of 0.

    None if `below` may well be 0, so that the interval has no end.
    """
    square = below**2 - z**2 * covariance[1, 1]
    if square <= 0:
        return None
    middle = (above * below - z**2 * covariance[0, 1]) / square
    reach = math.sqrt(max(middle**2 - (above**2 - z**2 * covariance[0, 0]) / square, 0.0))
    return [float(middle - reach), float(middle + reach)]


def carrying_folds(by_fold: Floats, heads: Array) -> float:
    """About how many folds carry the variance of a total. With few, its error is no guide."""
    squares = (by_fold - heads * (by_fold.sum() / heads.sum())) ** 2
    if not squares.any():
        return float(np.count_nonzero(heads))
    squares /= squares.max()
    return float(squares.sum() ** 2 / (squares**2).sum())


def log_binomial_tail(trials: float, count: float, chance: float) -> float:
    """A close bound on the chance of a count as far from its mean, on that same side.

    Away from the mean the terms fall ever faster, so a geometric series bounds their sum.
    """
    count = min(max(count, 0.0), trials)
    if count < trials * chance:
        count = trials - count
        chance = 1 - chance
    if count <= trials * chance:
        return 0.0
    if chance <= 0:
        return -math.inf
    rest = trials - count
    term = math.lgamma(trials + 1) - math.lgamma(count + 1) - math.lgamma(rest + 1)
    term += count * math.log(chance) + rest * math.log1p(-chance)
    ratio = rest * chance / ((count + 1) * (1 - chance))
    return min(term - math.log1p(-ratio), 0.0)


def log_overdispersion(trials: Array, counts: Array, chance: float) -> float:
    """The evidence that samples have chances of their own, spread around `chance`.

    It is the likelihood ratio of a mixture of beta-binomials to the binomial. Where all samples
    share that chance, it passes log(1 / level) at most that often, however small they are.
    """
    if not len(trials) or not 0 < chance < 1:
        return 0.0
    (sizes, hits), repeats = np.unique(np.stack([trials, counts]), axis=1, return_counts=True)
    binomial = hits * math.log(chance) + (sizes - hits) * math.log1p(-chance)
    ratios = []
    for correlation in CORRELATIONS:
        total = 1 / correlation - 1
        a = total * chance
        b = total * (1 - chance)
        mixed = _log_gamma(a + hits) + _log_gamma(b + sizes - hits) - _log_gamma(total + sizes)
        mixed += math.lgamma(total) - math.lgamma(a) - math.lgamma(b)
        ratios.append((repeats * (mixed - binomial)).sum())
    return float(np.logaddexp.reduce(ratios)) - math.log(len(ratios))
