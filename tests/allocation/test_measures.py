import numpy as np
import pytest

from persincent_spark.allocation.limits.measures import MEASURES, RowValues, Tally, Usage

TALLIES = [
    Tally("spend"),
    Tally.of("shifted", {"zone": ["north"]}),
    Tally.of("people", {"zone": ["south", "north"]}),
    Tally.of("co2", {"zone": ["south"]}),
    Tally.of("gain", {"zone": ["nowhere"]}),
]
ZONES = np.array([1, 1, 2, 0])  # north, north, south, and one that no filter names


def values(rows=slice(None)):
    return RowValues(
        cost=np.array([0.0, 2.0, 3.0, 4.0])[rows],
        gain=np.array([0.0, 5.0, 6.0, 7.0])[rows],
        is_shifted=np.array([False, True, True, True])[rows],
        headcount=np.array([10.0, 10.0, 20.0, 30.0])[rows],
        columns={"co2": np.array([0.5, 1.5, 2.5, 3.5])[rows]},
    )


def test_each_row_adds_its_measure_to_the_tallies_whose_filter_it_passes():
    used = Usage.of(TALLIES, values(), {"zone": ZONES})
    assert [used.added_to(at).tolist() for at in range(len(TALLIES))] == [
        [0, 2, 3, 4],
        [0, 10, 0, 0],
        [10, 10, 20, 0],
        [0, 0, 2.5, 0],
        [0, 0, 0, 0],
    ]
    assert used.matched.tolist() == [4, 2, 3, 1, 0]


def test_no_rows_use_nothing():
    used = Usage.of(TALLIES, values(slice(0)), {"zone": ZONES[:0]})
    assert [len(used.added_to(at)) for at in range(len(TALLIES))] == [0] * len(TALLIES)


@pytest.mark.parametrize("name", MEASURES)
def test_a_measure_is_what_its_entry_says(name):
    measure = MEASURES[name]
    default, other = values().amounts(name)[:2]  # two rows of one individual
    assert measure.is_zero_on_default == (default == 0)
    assert measure.is_same_on_all_rows == (default == other)
    assert measure.is_zero_on_default or not measure.follows_payment
