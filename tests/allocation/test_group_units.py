"""Floors and caps are put on the grid together, exactly as one amount is."""

from hypothesis import example, given
from hypothesis import strategies as st

from persincent_spark.allocation.groups.budgets import in_units
from persincent_spark.kernels.grid import Grid

AMOUNTS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-999, 10**6).map(
    lambda cents: cents / 100
)


@given(st.lists(AMOUNTS), st.integers(-30, 30))
@example([0.29, 0.3, 0.295, -0.295, 1 / 3, 1e300], 2)
def test_limits_in_units(amounts, decimals):
    grid, limits = Grid(decimals), {str(at): each for at, each in enumerate(amounts)}
    units = in_units(limits, [None, "other", *limits], grid, absent=-7)
    assert units.tolist() == [-7, -7, *map(grid.at_most, amounts)]
