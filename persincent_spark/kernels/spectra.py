"""Eigenvectors that are the same with every library."""

import numpy as np

from persincent_spark.kernels.segments import Floats


def signed_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """`np.linalg.eigh`, which leaves each vector's sign to LAPACK, with that sign fixed.

    Each points along one uneven direction. Its largest component would not do: those often tie.
    """
    values, vectors = np.linalg.eigh(matrix)
    direction = np.sqrt(np.pi + np.arange(len(values)))
    return values, vectors * np.where(direction @ vectors < 0, -1.0, 1.0)
