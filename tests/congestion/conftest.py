import pytest

from persincent_spark.allocation.congestion import beam


@pytest.fixture
def short_search(monkeypatch):
    """A narrow beam, for tests of what holds of every plan however well it was searched for."""
    monkeypatch.setattr(beam, "MOST_MOVES", 15)
    monkeypatch.setattr(beam, "WIDEST", beam.NARROWEST)
