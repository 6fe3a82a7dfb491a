import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from persincent_spark.kernels.logit import likelihood


@pytest.mark.parametrize(("alternatives", "people", "size"), [(4, 50, 3), (2, 300, 40), (1, 5, 2)])
def test_sums_match_finite_differences(alternatives, people, size):
    rng = np.random.default_rng(size)
    variables = rng.normal(size=(alternatives, people, size))
    weights, point = rng.uniform(0.5, 3, people), rng.normal(size=size) / 3

    def each(at):
        return weights * log_softmax(variables @ at, axis=0)[0]

    def sums(at):
        return likelihood(variables[1:] - variables[0], weights, at)

    def slopes(function):
        return (
            np.array([function(point + h) - function(point - h) for h in np.eye(size) * 1e-5])
            / 2e-5
        )

    found = sums(point)
    assert found.value == pytest.approx(each(point).sum())
    assert np.allclose(found.probability, softmax(variables @ point, axis=0))
    assert np.allclose(found.gradients, slopes(each).T, atol=1e-6)
    hessian = slopes(lambda at: sums(at).gradients.sum(axis=0))
    assert np.allclose(found.information, -hessian, atol=1e-5)


def test_huge_utilities_do_not_overflow():
    found = likelihood(np.array([[[5000.0], [-5000.0]]]), np.ones(2), np.ones(1))
    assert (found.value, found.gradients.sum()) == (-5000, -5000)
