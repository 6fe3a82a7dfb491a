"""A small synthetic survey of three modes, wide and long, with a model for each form."""

import copy

import numpy as np
import pandas as pd

from tests.kernels import nests
from tests.support import frame

MODES = ("car", "bus", "walking")
_SHARED = {
    "utility": {
        "reference": "car",
        "generic": {"time": "time", "cost": "cost"},
        "individual": {"income": "income"},
    },
    "money": {"cost": "cost", "time": "time"},
    "social": {"distance": "km"},
}
WIDE = _SHARED | {
    "data": {"individual": "id", "choice": "mode"},
    "alternatives": {
        "car": {"code": 1, "time": "car_time", "cost": "car_cost", "available": "licence"},
        "bus": {"code": 2, "time": "bus_time", "cost": "bus_cost"},
        "walking": {"code": 3, "time": "walking_time", "cost": 0},
    },
}
LONG = _SHARED | {"data": {"individual": "id", "alternative": "name", "chosen": "took"}}
NESTED = WIDE | {"nests": {"green": ["bus", "walking"]}}
BETAS = {"constant:bus": -0.5, "constant:walking": -1, "time": -2, "cost": -0.5}
BETAS |= {"income:bus": -0.2, "income:walking": -0.2}


def same(left, right):
    order = ("individual", "alternative")
    pd.testing.assert_frame_equal(frame(left, *order), frame(right, *order), check_exact=True)


def changed(model, **sections):
    """The model with keys added to its sections. None removes a key."""
    result = copy.deepcopy(model)
    for name, keys in sections.items():
        if isinstance(keys, dict):
            keys = {k: v for k, v in (result.get(name, {}) | keys).items() if v is not None}
        result[name] = keys
    return result


def wide(people=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(people) + 101,
            "income": rng.uniform(1, 5, people).round(2),
            "licence": (rng.random(people) < 0.8) * 1,
            "km": rng.uniform(1, 9, people).round(1),
            "size": rng.integers(1, 4, people),
            "region": rng.choice(["01", "02", "2A"], people),
            **{f"{mode}_time": rng.uniform(0.1, 1.5, people).round(3) for mode in MODES},
            **{f"{mode}_cost": rng.uniform(0.5, 4, people).round(2) for mode in MODES[:2]},
        }
    )
    return _with_choices(table, rng.gumbel(size=(people, 3)))


def _with_choices(table, random_terms):
    costs = np.stack([table.car_cost, table.bus_cost, np.zeros(len(table))], axis=1)
    utility = -2 * table.filter(like="_time").to_numpy() - 0.5 * costs + [1, 0.5, 0]
    utility[:, 0] += np.where(table.licence, 0.2 * table.income, -np.inf)
    return table.assign(mode=(utility + random_terms).argmax(axis=1) + 1)


def nested(people, coefficient):
    """As `wide`, with the choices of `NESTED`."""
    terms = nests.random_terms([0, 1, 1], {1: coefficient}, people, np.random.default_rng(1))
    return _with_choices(wide(people), terms)


def long(table):
    parts = [
        table.assign(
            name=mode,
            took=table["mode"] == code,
            time=table[f"{mode}_time"],
            cost=table.get(f"{mode}_cost", 0.0),
        )
        for code, mode in enumerate(MODES, 1)
    ]
    rows = pd.concat(parts).query("licence == 1 or name != 'car'")
    return rows.sort_values(["id", "name"], ignore_index=True)


def toml(model):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f'"{key}" = {value(v)}' for key, v in item.items()) + "}"
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return f'"""{item}"""' if isinstance(item, str) else str(item).lower()

    return "".join(f"{key} = {value(item)}\n" for key, item in model.items())
