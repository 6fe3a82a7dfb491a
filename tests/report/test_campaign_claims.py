"""What a campaign's summary and page claim: its limits, its whole risk, and the posted rate."""

import pandas as pd
import pytest

from persincent_spark import offer
from persincent_spark.offers.summary import missed_limits
from tests.support import FAULTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PEOPLE = FAULTS / "missed_floor.csv"


def answered(first, accepting, **options):
    answers = pd.DataFrame({"individual": list(accepting), "alternative": "bus"})
    return offer(PEOPLE, first.summary.budget, previous=first, responses=answers, **options)


def test_a_closed_campaign_opens_with_the_floor_that_it_missed():
    first = offer(PEOPLE, 10, scale=2, limits=FAULTS / "missed_floor.limits.csv")
    assert missed_limits(first.summary) == []
    closed = offer(
        PEOPLE, 10, previous=first, responses=FAULTS / "missed_floor.answers.csv", close=True
    )
    said = 'The limit "floor B" was not kept: it ended at 0%, under its minimum of 40%.'
    assert missed_limits(closed.summary) == [said] and str(closed).startswith(said)
    assert missed_limits(answered(first, [0, 1], close=True).summary) == []
