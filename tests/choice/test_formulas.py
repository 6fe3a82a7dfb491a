import math

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, prepare
from tests.support import warns

RECORDS = pd.DataFrame(
    {
        "x": [4.0, 0.25, None],
        "n": [1, 2, 3],
        "code": ["069", "Z", "2"],
        "Travel time": [10, 20, 30],
        "class": ["a", "b", "a"],
    }
)
MODEL = {
    "data": {"choice": "1", "missing": ["Z"]},
    "alternatives": {"a": {"code": 1, "cost": "n"}, "b": {"code": 2, "cost": 0}},
    "utility": {"constants": False, "generic": {"cost": "cost"}},
    "money": {"cost": "cost"},
    "social": {"indicator": 0},
    "coefficients": {"cost": -1},
}


def evaluated(expression, **columns):
    data = MODEL["data"] | {"keep": ["result"]}
    model = MODEL | {"data": data, "columns": {"result": expression, **columns}}
    values = prepare(model, data=RECORDS).table.query("alternative == 'a'").result
    return [None if pd.isna(value) else value for value in values]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2 * n ** 2 - -n / 2", [3.5, 10, 20.5]),
        ("n // 2 + 10 * (n % 2)", [10, 1, 11]),
        ("sqrt(x) + abs(-1) + floor(x)", [7, 1.5, None]),
        ("log(exp(n))", [1, 2, 3]),
        ("x ** 0", [1, 1, None]),
        ("min(x, n, 0.5) + max(n, 2)", [2.5, 2.25, None]),
        ("1 < n <= 2", [0, 1, 0]),
        ("x >= 4", [1, 0, None]),
        ("x != 4", [0, 1, None]),
        ("x > 1 or n == 3", [1, 0, 1]),
        ("x > 1 and n < 3", [1, 0, 0]),
        ("not x > 1 and true", [0, 1, None]),
        ("n in [1, 3]", [1, 0, 1]),
        ("code not in ('069', '69')", [0, None, 1]),
        ("code == 69", [1, None, 0]),
        ("code == n", [0, None, 0]),
        ("`class` == `class`", [1, 1, 1]),
        ("n if x > 1 else -n", [1, -2, None]),
        ("'big' if x > 1 else code", ["big", None, None]),
        ("coalesce(x, 7)", [4, 0.25, 7]),
        ("coalesce(code, `class`)", ["069", "b", "2"]),
        ("is_missing(code) + 2 * is_missing(x)", [0, 1, 2]),
        ("recode(n, {1: 'one', 2: 'two'})", ["one", "two", None]),
        ("recode(`class`, {'a': 0.5}, n)", [0.5, 2, 0.5]),
        ("number(left(code, 2))", [6, None, 2]),
        ("startswith(code, '06')", [1, None, 0]),
        ("text(n + 1)", ["2", "3", "4"]),
        ("n * factor('bus')", [0.129, 0.258, 0.387]),
        ("`Travel time` +\n travel_time", [20, 40, 60]),
        ("Travel time", [10, 20, 30]),
        ("'`n`'", ["`n`"] * 3),
    ],
)
def test_values(expression, expected):
    assert evaluated(expression) == pytest.approx(expected)


def test_a_definition_may_build_on_the_name_it_replaces():
    assert evaluated("x + 1", x="x * 2") == [9, 1.5, None]


def test_shared_definitions_are_computed_once():
    doubling = {f"d{at + 1}": f"d{at} + d{at}" for at in range(40)}
    assert evaluated("d40", d0="n", **doubling) == [2**40, 2**41, 3 * 2**40]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("open('made', 'w')", "no function open"),
        ("__import__('os').mkdir('made')", "is not allowed"),
        ("n.__class__", "backticks if it has a dot"),
        ("[n for n in (1, 2)]", "is not allowed"),
        ("(lambda: 1)()", "is not allowed"),
        ("f'{n}'", "is not allowed"),
        ("n[0]", "is not allowed"),
        ("(y := 1)", "is not allowed"),
        ("recode(n, {**n})", "is not allowed"),
        ("import os", "not an expression"),
        ("n = 1", "Compare with =="),
        ("", "not an expression"),
        ("n > 1 & x", "write `and`"),
        ("n ^ 2", r"write \*\* for a power"),
        ("n is None", "compare with"),
        ("'a' * 9", "text stands where a number is needed"),
        ("log(n, 2)", "log does not take these arguments"),
        ("1e999", "neither a number nor text"),
        ("factor('jet')", "no emission factor jet"),
        pytest.param("n" + " + n" * 5000, "too deeply|not an expression", id="deep"),
    ],
)
def test_anything_else_is_refused(tmp_path, monkeypatch, expression, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        evaluated(expression)
    assert not list(tmp_path.iterdir())


POOR = "the coefficients explain the observed choices worse"
UNEVEN = "utility's slope in cost differs"
SHARED = "one scale, 3, serves everybody"


@pytest.mark.parametrize(
    ("term", "function", "messages"),
    [
        ("cost * n / 100 - 1", lambda c, n: c * n / 100, []),
        ("log(cost + 1) + sqrt(cost)", lambda c, n: math.log(c + 1) + c**0.5, []),
        (
            "cost ** 2 + 2 ** cost + exp(cost / 2)",
            lambda c, n: c**2 + 2**c + math.exp(c / 2),
            [POOR, UNEVEN],
        ),
        ("cost / (cost + n)", lambda c, n: c / (c + n), [UNEVEN]),
        ("min(cost, 2.5) + max(1.5, cost)", lambda c, n: min(c, 2.5) + max(1.5, c), [UNEVEN]),
        ("abs(cost - 1.5) + (cost > 0)", lambda c, n: abs(c - 1.5), [SHARED]),
        ("3 * cost if n > 1 else cost", lambda c, n: 3 * c if n > 1 else c, [POOR]),
    ],
)
def test_the_scale_is_the_inverse_of_the_mean_slope(term, function, messages):
    model = MODEL | {"utility": {"constants": False, "generic": {"cost": term}}}
    slopes = [(function(n + 1e-6, n) - function(n - 1e-6, n)) / 2e-6 for n in (1, 2, 3)]
    with warns(*messages):
        assert prepare(model, data=RECORDS).scale == pytest.approx(1 / np.mean(slopes))
