"""The nested logit, written apart from the product."""

import numpy as np
from scipy.special import log_softmax, logsumexp
from scipy.stats import levy_stable


def random_terms(nests, coefficients, size, random):
    """`nests` has each alternative's nest, and `coefficients` each nest's λ."""
    terms = random.gumbel(size=(size, len(nests)))
    for nest, index in coefficients.items():
        if index < 1:
            spread = np.cos(np.pi * index / 2) ** (1 / index)
            stable = levy_stable.rvs(index, 1, scale=spread, size=size, random_state=random)
            inside = np.asarray(nests) == nest
            terms[:, inside] = index * (terms[:, inside] + np.log(stable)[:, None])
    return terms


def log_probabilities(systematic, nests, coefficients):
    """By record and alternative. An unavailable one has a very low utility."""
    within, inclusive = np.empty_like(systematic), []
    for nest, index in coefficients.items():
        inside = np.asarray(nests) == nest
        within[:, inside] = log_softmax(systematic[:, inside] / index, axis=1)
        inclusive.append(index * logsumexp(systematic[:, inside] / index, axis=1))
    of_nest = log_softmax(np.stack(inclusive, axis=1), axis=1)
    return within + of_nest[:, [list(coefficients).index(nest) for nest in nests]]
