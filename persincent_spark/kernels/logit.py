"""The multinomial logit: its log-sum, and its likelihood with the gradient and Hessian.

Only differences of utility matter, so each alternative's variables are taken less those of the
chosen one. That keeps the gradient accurate where a choice is all but certain.
"""

from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.segments import Floats, Segments

_UNTHREADED = 200_000  # multiplications in one matrix product


def logsumexp(values: Floats, people: Segments) -> Floats:
    """Each segment's log of the sum of exponentials, without overflow."""
    top = people.max(values)
    result: Floats = top + np.log(people.sum(np.exp(values - people.spread(top))))
    return result


class BlockLikelihood(NamedTuple):
    """Of individuals with equally many alternatives, at one value of the coefficients."""

    value: float  # the weighted log-likelihood
    information: Floats  # minus its Hessian
    gradients: Floats  # a row for each individual, with her weight in it
    probability: Floats  # by alternative and individual, with the chosen ones on top


def gram(matrix: Floats) -> Floats:
    """`matrix.T @ matrix`, in products too small for BLAS to start threads that fight ours."""
    size = matrix.shape[1]
    rows = max(_UNTHREADED // size**2, size)
    whole = len(matrix) // rows * rows
    pieces = matrix[:whole].reshape(-1, rows, size)
    rest = matrix[whole:]
    result: Floats = (pieces.transpose(0, 2, 1) @ pieces).sum(axis=0) + rest.T @ rest
    return result


def likelihood(differences: Floats, weights: Floats, coefficients: Floats) -> BlockLikelihood:
    """The plain logit's.

    `differences[j, i]` holds the variables of individual i's j-th unchosen alternative, less
    those of her chosen one; it is overwritten.
    """
    others, people, size = differences.shape
    flat = differences.reshape(-1, size)
    utility = np.zeros((others + 1, people))
    utility[1:] = np.einsum("jik,k->ji", differences, coefficients)
    top = utility.max(axis=0)
    probability = np.exp(utility - top)
    total = probability.sum(axis=0)
    probability /= total

    # The information is the covariance of the differences under the probabilities, weighted. Rows
    # are scaled in place by the roots of their weights, so that each sum is one Gram matrix.
    root_weights = np.sqrt(weights)[:, None]
    mean = np.einsum("ji,jik->ik", probability[1:], differences)
    mean *= root_weights
    flat *= np.sqrt(probability[1:] * weights).reshape(-1, 1)
    information = gram(flat) - gram(mean)
    mean *= -root_weights
    value = -float((weights * (top + np.log(total))).sum())
    return BlockLikelihood(value, information, mean, probability)
