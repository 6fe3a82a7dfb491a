"""Damaged model files and fits give status 0 or 2, never a traceback."""

import pandas as pd
import pytest

from persincent_spark import estimate
from tests.choice.surveys import BETAS, WIDE, changed
from tests.fuzzing import as_json, as_toml, mutants, statuses

SIZES = [(1, 0), pytest.param((15, 1), marks=pytest.mark.cluster)]  # times the places, and a seed
MODEL = changed(
    WIDE,
    format_version=1,
    data={
        "path": "survey.csv",
        "format": {"separator": ",", "decimal": "point", "encoding": "utf-8", "header_row": 1},
        "filter": "km > 0",
        "exclude": "km > 100",
        "weight": "size",
        "group": "region",
        "keep": ["time"],
        "missing": ["NA", -1],
    },
    join=[{"path": "zones.csv", "on": {"zone": "region"}, "prefix": "z_", "optional": True}],
    columns={"rich": "income > z_level"},
    utility={
        "constants": ["bus", "walking"],
        "by_alternative": {
            "r": {"value": "rich", "categories": "region", "base": "01", "alternatives": ["bus"]}
        },
    },
    money={"time_unit": "hours", "unit": "EUR", "per_individual": True},
    social={"factors": {"car": 0.2, "bus": "tram"}, "unit": "kg"},
    coefficients={"B_TIME" if name == "time" else name: value for name, value in BETAS.items()}
    | {"r[02]:bus": 0.1, "r[2A]:bus": 0.1},
    fit_names={"time": "B_TIME"},
)


@pytest.mark.parametrize("size", SIZES)
def test_model_files(cli, folder, size):
    pd.DataFrame({"zone": ["01", "02", "2A"], "level": 3}).to_csv("zones.csv", index=False)
    texts = ((as_toml(each), change) for each, change in mutants(MODEL, 100 * size[0], size[1]))
    command = ("prepare", "model.toml", "--out", "table.parquet", "--overwrite")
    assert statuses(cli, folder / "model.toml", texts, *command) == {0, 2}


@pytest.mark.parametrize("size", SIZES)
def test_fits(cli, folder, size):
    fit = estimate("model.toml").to_dict()
    texts = ((as_json(each), change) for each, change in mutants(fit, 60 * size[0], size[1]))
    command = ("prepare", "model.toml", "--fit", "fit.json", "--out", "a.parquet", "--overwrite")
    assert statuses(cli, folder / "fit.json", texts, *command) == {0, 2}
