"""How unlikely a count is, in logarithms. Counts may be fractions, such as effective sizes."""

import math

import numpy as np

from persincent_spark.kernels.segments import Array

CORRELATIONS = (0.01, 0.03, 0.1, 0.3, 0.6)  # within a sample, that `log_overdispersion` tries

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def log_binomial_tail(trials: float, count: float, chance: float) -> float:
    """A close bound on the chance of a count as far from its mean, on that same side.

    Away from the mean the terms fall ever faster, so a geometric series bounds their sum.
    """
    count = min(max(count, 0.0), trials)
    if count < trials * chance:
        count, chance = trials - count, 1 - chance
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
        a, b = total * chance, total * (1 - chance)
        mixed = _log_gamma(a + hits) + _log_gamma(b + sizes - hits) - _log_gamma(total + sizes)
        mixed += math.lgamma(total) - math.lgamma(a) - math.lgamma(b)
        ratios.append((repeats * (mixed - binomial)).sum())
    return float(np.logaddexp.reduce(ratios)) - math.log(len(ratios))
