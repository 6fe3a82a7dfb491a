"""The multinomial logit over segments of rows."""

import numpy as np

from persincent_spark.kernels.segments import Floats, Segments


def logsumexp(values: Floats, people: Segments) -> Floats:
    """Each segment's log of the sum of exponentials, without overflow."""
    top = people.max(values)
    result: Floats = top + np.log(people.sum(np.exp(values - people.spread(top))))
    return result
