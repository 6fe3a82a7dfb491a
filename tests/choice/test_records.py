"""Faulty records and model files, each refused by name."""

import re

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, estimate, prepare
from tests.choice import surveys
from tests.choice.surveys import LONG, WIDE, changed, toml


def spoilt(table, who, **values):
    table = table.astype(dict.fromkeys(values, object))
    for name, value in values.items():
        table.loc[table.id == who, name] = value
    return table


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ({"mode": 1, "licence": 0}, {}, "the chosen alternative is not available"),
        ({"mode": 7}, {}, "data.choice is no alternative's code.*: 7"),
        ({"mode": None}, {}, "data.choice is no alternative's code.*: .empty."),
        ({"bus_time": None}, {}, "the term time has no finite value.*bus: no bus_time"),
        ({"bus_time": "soon"}, {}, "bus_time is neither a number nor listed.*: soon"),
        ({"bus_time": "Z"}, {"missing": ["Z"]}, "the term time has no finite value"),
        ({"bus_time": -1}, {"missing": [-1]}, "the term time has no finite value"),
        ({"licence": None}, {}, "availability is missing.*car: no licence"),
        ({"km": None}, {"filter": "km > 0"}, "data.filter is neither true nor false.*no km"),
        ({"size": 0}, {"weight": "size"}, r"weight \(column 'size'\) is not positive"),
    ],
)
@pytest.mark.parametrize(("individual", "shown"), [("id", 107), (None, 7)])
def test_a_faulty_wide_record(survey, tmp_path, values, keys, message, individual, shown):
    model, path = changed(WIDE, data={"individual": individual, **keys}), tmp_path / "a.csv"
    spoilt(survey, 107, **values).to_csv(path, index=False)
    with pytest.raises(InputError, match=f"(?s)^{message}") as caught:
        estimate(model, data=path)
    assert set(re.findall(r"individual (\d+),", str(caught.value))) == {str(shown)}
    assert len(re.findall(r" in \d+ rows?:", str(caught.value))) == 1
    with pytest.warns(PersincentWarning, match="set aside: 1"):
        fit = estimate(model, data=path, drop_invalid=True)
    clean = estimate(model, data=survey[survey.id != 107])
    assert fit.rejected == 1 and fit.coefficients == pytest.approx(clean.coefficients)


def test_faulty_long_records(survey):
    rows = surveys.long(survey)
    listed = changed(LONG, alternatives={mode: {} for mode in surveys.MODES})
    for model, data, message in [
        (LONG, spoilt(rows, 107, took=False), "marks none"),
        (LONG, spoilt(rows, 107, took=True), "marks several"),
        (LONG, spoilt(rows, 107, took=None), "the choice is missing"),
        (LONG, spoilt(rows, 107, name="bus"), "alternative is repeated"),
        (LONG, spoilt(rows, 107, name=None), "alternative is missing"),
        (listed, spoilt(rows, 107, name="tram"), "not among the model's"),
        (changed(LONG, data={"available": "id != 107"}), rows, "not available"),
        (changed(LONG, data={"weight": "1 + time * (id == 107)"}), rows, "varies within"),
        (WIDE, spoilt(survey, 300, id=107), "several wide records share an id"),
    ]:
        with pytest.raises(InputError, match=f"(?s){message}.*individual 107,"):
            estimate(model, data=data)
    with pytest.raises(InputError, match="individual is missing"):
        estimate(WIDE, data=spoilt(survey, 107, id=None))


def test_nobody_left(survey):
    with pytest.raises(InputError, match="no record is left"):
        estimate(changed(WIDE, data={"filter": "km > 99"}), data=survey)
    with pytest.raises(InputError, match="no rows"):
        estimate(WIDE, data=survey[:0])


def test_exclude_drops_the_whole_individual(survey):
    model = changed(LONG, data={"exclude": "name == 'bus' and time > 1"})
    fit, clean = estimate(model, data=surveys.long(survey)), survey[survey.bus_time <= 1]
    assert fit.coefficients == pytest.approx(estimate(WIDE, data=clean).coefficients)


def test_joins(survey, tmp_path):
    fit, path = estimate(WIDE, data=survey), tmp_path / "zones.csv"
    zones = pd.DataFrame({"zone": ["01", "02", "2A", "1"], "km": [1.0, 2.0, 3.0, 9.0]})

    def social(table, distance="zone_km", **keys):
        table.to_csv(path, index=False)
        join = {"path": path, "on": {"zone": "region"}, "prefix": "zone_", **keys}
        model = changed(WIDE, join=[join], social={"distance": distance})
        return prepare(model, fit, data=survey).table.query("alternative == 'bus'").social

    km = survey.region.map({"01": 1, "02": 2, "2A": 3})
    assert np.allclose(social(zones), -0.129 * km)
    filled = social(zones[1:], "coalesce(zone_km, 5)", optional=True)
    assert np.allclose(filled, -0.129 * km.replace(1, 5))
    for arguments, keys, message in [
        ((zones[1:],), {}, r"(?s)zones.csv has no row for the zone.*individual 1\d\d.*: 01"),
        ((pd.concat([zones, zones[1:2]]),), {}, "has 2 rows for zone 02"),
        ((zones, "km"), {"prefix": None}, "several tables have a column km"),
        ((zones,), {"on": {"area": "region"}}, "has no column area"),
        ((zones,), {"on": {"zone": "zone_km"}}, "not joined yet"),
    ]:
        with pytest.raises(InputError, match=message):
            social(*arguments, **keys)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"utilty": {}}, "unknown key utilty; is it utility?"),
        ({"data": {"wieght": "size"}}, "unknown key data.wieght; is it weight?"),
        ({"data": {"format": {"seperator": ";"}}}, "is it separator?"),
        ({"data": {"path": None}}, "names no records"),
        ({"data": {"path": "absent.csv"}}, "absent.csv"),
        ({"data": {"choice": None}}, "either data.choice"),
        ({"data": {"choice": "mdoe"}}, "there is no column mdoe; is it mode?"),
        ({"data": {"filter": ["a"]}}, "data.filter must be an expression"),
        ({"data": {"filter": "time > 1"}}, "time differs by alternative"),
        ({"data": {"alternative": "mode", "individual": None}}, "need data.individual"),
        ({"alternatives": {"bus": None, "walking": None}}, "two [alternatives] or more"),
        ({"alternatives": {"bus": 1}}, "car and bus share the code 1"),
        ({"alternatives": {"walking": {"code": 3, "time": 1}}}, "walking has no cost"),
        ({"utility": {"reference": "tram"}}, "utility.reference names tram"),
        ({"utility": {"by_alternative": {"time": "time"}}}, "two terms of [utility] are named"),
        ({"utility": {"generic": {"a:b": "time"}}}, "a term cannot be named"),
        ({"utility": {"generic": 3}}, "utility.generic must be a table"),
        ({"columns": {"income": "b", "b": "income"}}, "circle: income → b → income"),
        ({"money": {"scale": 2}}, "only one of cost, value_of_time and scale"),
        ({"money": {"cost": "fare"}}, "no term of [utility] depends on fare"),
        ({"money": {"cost": None, "scale": -1}}, "money.scale must be a positive number"),
        ({"money": {"time_unit": "days"}}, "hours, minutes or seconds"),
        ({"social": {"factors": {"buss": 0.1}}}, "social.factors names buss"),
        ({"social": {"factors": {"bus": "coach"}}}, "social.factors.bus must be kg per km"),
        ({"coefficients": {"time": "fast"}}, "coefficients.time must be a number"),
        ({"join": [{"path": "a.csv"}]}, "needs a path, and keys"),
    ],
)
def test_a_faulty_model_file(cli, folder, sections, message):
    (folder / "bad.toml").write_text(
        toml(changed(changed(WIDE, data={"path": "survey.csv"}), **sections))
    )
    result = cli("estimate", "bad.toml", "--out", "fit.json")
    assert result.status == 2 and message in result.err and not result.out
    assert not (folder / "fit.json").exists()


def test_a_model_that_is_absent_or_not_toml(cli, folder):
    assert "cannot read the model file" in cli("estimate", "absent.toml").err
    assert "is not TOML" in cli("estimate", "survey.csv").err


def test_paths_count_from_the_model_file(cli, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    assert cli("estimate", folder / "model.toml", "--json").json["individuals"] == 400
