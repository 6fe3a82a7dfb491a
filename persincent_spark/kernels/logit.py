"""The multinomial logit: its probabilities, and its likelihood with the gradient and Hessian.

Only differences of utility matter, so each alternative's variables are taken less those of the
chosen one. That keeps the gradient accurate where a choice is all but certain.
"""

from dataclasses import dataclass

import numpy as np

from persincent_spark.kernels.segments import Floats, Segments

_UNTHREADED = 200_000  # multiplications in one matrix product


def logsumexp(values: Floats, people: Segments) -> Floats:
    """Each segment's log of the sum of exponentials, without overflow."""
    top = people.max(values)
    result: Floats = top + np.log(people.sum(np.exp(values - people.spread(top))))
    return result


def log_probabilities(systematic: Floats, people: Segments) -> Floats:
    """The log of each row's chance to be its individual's choice."""
    result: Floats = systematic - people.spread(logsumexp(systematic, people))
    return result


@dataclass(frozen=True)
class Likelihood:
    """Weighted sums over individuals, at one value of the coefficients."""

    value: float  # the log-likelihood
    gradient: Floats
    information: Floats  # minus the Hessian
    scores: Floats  # the outer products of individuals' gradients, for robust errors

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(
            self.value + other.value,
            self.gradient + other.gradient,
            self.information + other.information,
            self.scores + other.scores,
        )


def _gram(matrix: Floats) -> Floats:
    """`matrix.T @ matrix`, in products too small for BLAS to start threads that fight ours."""
    size = matrix.shape[1]
    rows = max(_UNTHREADED // size**2, size)
    whole = len(matrix) // rows * rows
    pieces = matrix[:whole].reshape(-1, rows, size)
    rest = matrix[whole:]
    result: Floats = (pieces.transpose(0, 2, 1) @ pieces).sum(axis=0) + rest.T @ rest
    return result


def likelihood(
    differences: Floats, weights: Floats, coefficients: Floats
) -> tuple[Likelihood, Floats]:
    """The sums for individuals with equally many alternatives, and their probabilities.

    `differences[j, i]` holds the variables of individual i's j-th unchosen alternative, less
    those of her chosen one; it is overwritten. The probabilities have the chosen ones on top.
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
    information = _gram(flat) - _gram(mean)
    mean *= root_weights  # with her whole weight, it is minus an individual's gradient
    sums = Likelihood(
        value=-float((weights * (top + np.log(total))).sum()),
        gradient=-mean.sum(axis=0),
        information=information,
        scores=_gram(mean),
    )
    return sums, probability
