import pytest

from persincent_spark.allocation.congestion import beam


@pytest.fixture
def short_search(sizes):
    """A narrow beam, for tests of what holds of every plan however well it was searched for."""
    sizes.beam_moves = 15
    sizes.widest_beam = beam.NARROWEST
