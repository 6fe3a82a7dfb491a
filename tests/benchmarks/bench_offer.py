"""The command `offer --rule menu` against the command `solve`, on each engine.

Also what the model's error and nests add to it, on tables that `prepare` made of one population.
"""

import tomllib
from functools import partial

from persincent_spark import estimate, prepare
from tests.benchmarks.harness import (
    FOLDER,
    PAPER,
    PERSINCENT,
    Row,
    best_of,
    budget,
    command,
    population,
)
from tests.support import ROOT

INDIVIDUALS = 2_000_000
NESTS = {
    "nests": {"active": ["walking", "cycling"], "motor": ["car", "motorcycle"]},
    "fixed": {"nest:active": 0.5, "nest:motor": 0.7},
}


def prepared():
    """The population under an exact plain logit, with its fit's error, and with nests."""
    paths = [FOLDER / f"prepared-{name}.parquet" for name in ("exact", "error", "nested")]
    if not all(path.exists() for path in paths):
        model = tomllib.loads((ROOT / "conf" / "synthetic.toml").read_text(encoding="utf-8"))
        plain, nested = (estimate(each, data=population(PAPER)) for each in (model, model | NESTS))
        models = [(model, plain.coefficients), (model, plain), (model | NESTS, nested.coefficients)]
        for path, (each, fit) in zip(paths, models, strict=True):
            prepare(each, fit, data=population(INDIVIDUALS)).save(path, overwrite=True)
    return paths


def model_rows(engine):
    shared = ("--budget", budget(INDIVIDUALS), "--engine", engine, "--overwrite", "--out")
    offers = [
        partial(command, *PERSINCENT, "offer", path, *shared, FOLDER / "offer")
        for path in prepared()
    ]
    exact, with_error, nested = best_of(3 if engine == "local" else 1, *offers)
    yield Row(
        f"`offer` with the fit's error, 2 million, {engine}", with_error, "exact", exact, 4 / 3
    )
    yield Row(f"`offer` with two nests, 2 million, {engine}", nested, "plain", exact, 2)


def rows(engines=("local", "spark")):
    shared = (population(INDIVIDUALS), "--budget", budget(INDIVIDUALS), "--overwrite", "--engine")
    for engine in engines:
        offer, solve = (
            partial(command, *PERSINCENT, *words, *shared, engine, "--out", FOLDER / words[0])
            for words in (("offer", "--rule", "menu"), ("solve",))
        )
        offered, solved = best_of(3 if engine == "local" else 1, offer, solve)
        yield Row(f"`offer --rule menu`, 2 million, {engine}", offered, "`solve`", solved, 5)
        yield from model_rows(engine)
    seats = FOLDER / "campaign-limits.csv"
    seats.write_text("measure,alternative,group,max\npeople,transit,*,450\n")  # in each of 20 zones
    words = *PERSINCENT, "offer", *shared, "local", "--out", FOLDER / "offer"
    times = best_of(2, partial(command, *words, "--limits", seats), partial(command, *words))
    yield Row("`offer` with 20 limits, 2 million, local", times[0], "without", times[1], 3)
