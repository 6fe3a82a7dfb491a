from fractions import Fraction

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import Grid, times_weight


@given(st.integers(-(10**15) + 1, 10**15 - 1), st.integers(-20, 20))
def test_fifteen_digits_land_on_the_grid_exactly(digits, exponent):
    value = float(f"{digits}e{exponent}")
    grid = Grid.fit(abs(value))
    assert int(grid.units(np.array([value]))[0]) * grid.unit == digits * Fraction(10) ** exponent


@given(st.integers(-2 * 10**15, 2 * 10**15), st.integers(1, 10**15), st.integers(12, 15))
def test_weighted_amounts_are_rounded_exactly(units, weight, decimals):
    product, arrays_ = units * weight, (np.array([units]), np.array([weight]), Grid(decimals))
    assert times_weight(*arrays_, up=False)[0] == product // 10**decimals
    assert times_weight(*arrays_, up=True)[0] == -(-product // 10**decimals)


@given(st.floats(1e-9, 1e12), st.integers(1, 10**10))
def test_totals_cannot_overflow(largest, terms):
    assert 2 * Fraction(largest) * terms / Grid.fit(largest, terms).unit < 2**63


@given(st.lists(st.text(max_size=30), min_size=1, max_size=20, unique=True))
def test_a_text_hashes_alike_in_any_company(texts):
    together = arrays.hashes(pa.array(["x", *texts])[1:]).tolist()
    assert together == [arrays.hashes(pa.array([text]))[0] for text in texts]
    assert len(set(together)) == len(texts)
