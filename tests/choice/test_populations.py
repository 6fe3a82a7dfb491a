"""Records without an observed choice, and weighted ones that are expanded to people."""

import numpy as np
import pytest

from persincent_spark import InputError, offer, prepare
from tests.choice import surveys
from tests.choice.surveys import BETAS, NESTED, WIDE, changed, same
from tests.support import frame, slow_on_spark, warns

WEIGHTED = changed(WIDE, data={"weight": "size * 1.25"})


@pytest.mark.parametrize("nest", [1, 0.3])
def test_choices_are_drawn_by_the_models_shares(nest):
    observed = surveys.nested(20_000, nest)
    model, fit = changed(NESTED, data={"choice": None}), BETAS | {"nest:green": nest}
    made = prepare(model, fit, data=observed.drop(columns="mode"))
    chosen = made.table.query("chosen")
    assert chosen.individual.tolist() == observed.id.tolist()
    shares = chosen.alternative.value_counts(normalize=True)[list(surveys.MODES)]
    assert shares.to_numpy() == pytest.approx(np.bincount(observed["mode"])[1:] / 20_000, abs=0.015)
    assert made.choices == "drawn" and "no observed choice" in str(made)


def test_a_surveys_model_serves_a_population_and_its_offers_say_so(survey):
    with warns("no column mode, so the choices are drawn"):
        made = prepare(WIDE, BETAS, data=survey.drop(columns="mode"))
    assert "a forecast and not a list to send" in str(offer(made.table, 20))


@slow_on_spark
def test_expanding(engine, survey):
    with prepare(WEIGHTED, BETAS, data=survey, expand=True, engine=engine) as made:
        table = frame(made.table, "individual", "alternative")
    same(
        table,
        frame(
            prepare(WEIGHTED, BETAS, data=survey, expand=True, engine="local").table,
            "individual",
            "alternative",
        ),
    )
    people = table.query("chosen")
    record = people.individual.str.partition("/")[0].astype(int)
    by_id = survey.set_index("id")
    extra = record.value_counts().sort_index() - 1.25 * by_id["size"]
    assert extra.abs().max() < 1 and abs(extra.mean()) < 0.08 and "weight" not in table
    assert people.alternative.tolist() == [surveys.MODES[at - 1] for at in by_id["mode"][record]]
    assert people.utility.is_unique and made.individuals == made.people == len(people)


@pytest.mark.parametrize(
    ("weight", "message"),
    [(None, "needs data.weight"), (1e6, "at most 50,000,000"), (1e-9, "leaves nobody")],
)
def test_refusals_to_expand(survey, weight, message):
    with pytest.raises(InputError, match=message):
        prepare(changed(WIDE, data={"weight": weight}), BETAS, data=survey, expand=True)
