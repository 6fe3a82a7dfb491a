"""The nested logit's likelihood, with its gradient and Hessian.

With z = v / λ and I a nest's log-sum of z, the chosen alternative's log-probability is
z − I + λ I − log Σ exp(λ I). Utilities are taken less the chosen one's, so its z is 0.
"""

import numpy as np

from persincent_spark.kernels.logit import BlockLikelihood, gram
from persincent_spark.kernels.segments import Floats, Ints

NO_NEST = -1


def likelihood(
    differences: Floats, weights: Floats, coefficients: Floats, nest: Ints
) -> BlockLikelihood:
    """As the plain logit's. `nest` has the chosen alternatives on top.

    It gives each alternative's nest as the place of its λ among the coefficients, or `NO_NEST`.
    The variables at those places are 0.
    """
    _, people, size = differences.shape
    variables = np.concatenate([np.zeros((1, people, size)), differences])
    utility = np.einsum("jik,k->ji", variables, coefficients)

    # By alternative, as if none were nested. Then each nest rewrites its own.
    log_within = np.zeros_like(utility)
    inclusive = utility.copy()  # λ I
    inclusive_slope = variables  # its gradient
    spread = np.zeros_like(variables)  # the gradient of z, less that of I
    spread_weight = np.zeros_like(utility)
    coefficient = np.ones_like(utility)
    information = np.zeros((size, size))
    for place in np.unique(nest[nest != NO_NEST]).tolist():
        is_member = nest == place
        rows, columns = np.nonzero(is_member)
        own = coefficients[place]
        z = utility[rows, columns] / own
        slope = variables[rows, columns] / own
        slope[:, place] = -z / own

        top = np.full(people, -np.inf)
        np.maximum.at(top, columns, z)
        log_sum = top[columns] + np.log(np.bincount(columns, np.exp(z - top[columns]))[columns])
        within = np.zeros_like(utility)
        within[rows, columns] = np.exp(z - log_sum)
        spread[rows, columns] = slope
        mean_slope = np.einsum("ji,jik->ik", within, spread)

        of_rows = mean_slope[columns]
        spread[rows, columns] = slope - of_rows
        of_rows *= own
        of_rows[:, place] += log_sum
        inclusive_slope[rows, columns] = of_rows
        inclusive[rows, columns] = own * log_sum
        log_within[rows, columns] = z - log_sum
        coefficient[rows, columns] = own
        spread_weight += within * is_member[0] * (1 - own)
        cross = np.einsum("i,ik->k", weights * is_member[0], mean_slope) / own
        information[place] -= cross
        information[:, place] -= cross

    scores = inclusive + log_within
    top = scores.max(axis=0)
    probability = np.exp(scores - top)
    whole = probability.sum(axis=0)
    probability /= whole
    inclusive_slope -= np.einsum("ji,jik->ik", probability, inclusive_slope)
    gradients = (inclusive_slope[0] + spread[0]) * weights[:, None]

    spread_weight += probability * coefficient
    spread *= np.sqrt(spread_weight * weights)[:, :, None]
    inclusive_slope *= np.sqrt(probability * weights)[:, :, None]
    information += gram(spread.reshape(-1, size)) + gram(inclusive_slope.reshape(-1, size))
    value = float((weights * (scores[0] - top - np.log(whole))).sum())
    return BlockLikelihood(value, information, gradients, probability)
