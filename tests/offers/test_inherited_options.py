"""A later round reads its input as the last one did, without being told again."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from persincent_spark import InputError, offer
from tests.offers.people import SCALE, answers, listed, population
from tests.support import slow_on_spark

PLAIN = population(200, weight_spread=0.5)
NAMED = PLAIN.rename(columns={"weight": "persons"}).assign(co2=-PLAIN.social, town="Lyon")
NAMED["social"] = 0.0  # which would be read if `emissions` were forgotten
READING = {"weight": "persons", "emissions": "co2", "keep": "town"}
FIRST = {"scale": SCALE, "rounds": 2, "round_to": 0.01}


def second_round(table, later, engine="local", **options):
    first = offer(table, 100, **FIRST, **options, engine=engine)
    replies = answers(PLAIN, first.offers)[["individual", "alternative"]]
    return offer(later, 100, previous=first, responses=replies, engine=engine)


@slow_on_spark
def test_the_names_of_columns_stay(engine):
    found = listed(second_round(NAMED, NAMED, engine, **READING).offers)
    assert set(found.pop("town")) == {"Lyon"}
    assert_frame_equal(found, listed(second_round(PLAIN, PLAIN, engine).offers))


def test_a_name_that_the_new_input_lacks_is_dropped():
    found, expected = second_round(NAMED, PLAIN, **READING), second_round(PLAIN, PLAIN)
    assert_frame_equal(found.offers, expected.offers)


def test_lost_weights_are_refused():
    with pytest.raises(InputError, match="had weights in the column persons"):
        second_round(NAMED, NAMED.drop(columns="persons"), **READING)


def test_a_sheet_stays_for_the_same_file_alone(cli, tmp_path):
    with pd.ExcelWriter(book := tmp_path / "in.xlsx") as writer:
        PLAIN[PLAIN.individual < 50].to_excel(writer, sheet_name="pilot", index=False)
        PLAIN.to_excel(writer, sheet_name="all", index=False)
    PLAIN.to_excel(other := tmp_path / "other.xlsx", index=False)
    (nobody := tmp_path / "answers.csv").write_text("individual,alternative\n")
    flags = "--budget", 100, "--json", "--out"
    cli("offer", book, "--sheet", "all", "--scale", SCALE, "--rounds", 2, *flags, tmp_path / "1")
    for table in (book, other):
        later = "--previous", tmp_path / "1", "--responses", nobody, "--overwrite"
        assert cli("offer", table, *later, *flags, tmp_path / "2").json["individuals"] == 200
        assert cli("verify", tmp_path / "2").status == 0
