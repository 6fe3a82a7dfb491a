"""What coefficients, codes and units mean must hold from the records to the run."""

import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, estimate, prepare, solve
from tests.choice.surveys import BETAS, WIDE, changed, same
from tests.support import warns


@pytest.mark.parametrize(
    ("sections", "messages"),
    [
        (
            {"utility": {"generic": {"time": "time", "cost": "cost / 100"}}},
            ["cost was cost and is", "the predicted shares are far"],
        ),
        ({"money": {"unit": "EUR"}}, ["money.unit was not defined"]),
        (
            {"utility": {"generic": {"time": {"alternatives": ["car"]}, "cost": "cost"}}},
            ["time.alternatives was not defined and is car", "worse than equal shares"],
        ),
        ({"columns": {"income": "log(income)"}}, ["columns.income was not defined"]),
    ],
)
def test_a_fit_notices_that_its_model_has_changed(survey, sections, messages, tmp_path):
    estimate(WIDE, data=survey).save(tmp_path / "fit.json")
    prepare(changed(WIDE, columns={"unused": "2 * km"}), tmp_path / "fit.json", data=survey)
    with warns(*messages):
        prepare(changed(WIDE, **sections), tmp_path / "fit.json", data=survey)


@pytest.mark.parametrize("code", [-1, "-1"])
def test_a_code_for_no_answer_may_be_quoted(survey, code):
    records = survey.assign(income=survey.income.where(survey.id > survey.id.min(), -1))
    with pytest.raises(InputError, match="no income"):
        estimate(changed(WIDE, data={"missing": ["NA", code]}), data=records)


def test_a_negative_distance_would_reward_driving(survey):
    with pytest.raises(InputError, match="the distance is negative"):
        prepare(WIDE, BETAS, data=survey.assign(km=-1))


def test_a_rising_cost_is_noticed_where_time_gives_the_scale(survey):
    model = WIDE | {"money": {"value_of_time": 12, "time": "time"}}
    with (
        pytest.warns(PersincentWarning, match="the predicted shares are far"),
        pytest.warns(PersincentWarning, match="cost has the wrong sign"),
    ):
        prepare(model, BETAS | {"cost": 0.01}, data=survey)


def test_coefficients_may_be_a_pandas_table(survey):
    table = pd.DataFrame(BETAS.items(), columns=["name", "value"])
    same(prepare(WIDE, table, data=survey).table, prepare(WIDE, BETAS, data=survey).table)


def test_units_go_with_the_table_s_own_columns(survey, tmp_path):
    model = changed(WIDE, money={"unit": "CHF"}, data={"keep": ["time"]})
    path = prepare(model, BETAS, data=survey).save(tmp_path / "table.csv")

    def units(**options):
        summary = solve(path, 5, **options).summary
        return summary.money_unit, summary.welfare_unit

    assert units() == ("CHF", "kg CO2")
    assert units(money_unit="Fr.", emissions="time") == ("Fr.", None)
