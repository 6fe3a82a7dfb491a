"""The command `offer --rule menu` against the command `solve`, on each engine."""

from functools import partial

from tests.benchmarks.harness import FOLDER, PERSINCENT, Row, best_of, budget, command, population

INDIVIDUALS = 2_000_000


def rows(engines=("local", "spark")):
    shared = (population(INDIVIDUALS), "--budget", budget(INDIVIDUALS), "--overwrite", "--engine")
    for engine in engines:
        offer, solve = (
            partial(command, *PERSINCENT, *words, *shared, engine, "--out", FOLDER / words[0])
            for words in (("offer", "--rule", "menu"), ("solve",))
        )
        offered, solved = best_of(3 if engine == "local" else 1, offer, solve)
        yield Row(f"`offer --rule menu`, 2 million, {engine}", offered, "`solve`", solved, 5)
    seats = FOLDER / "campaign-limits.csv"
    seats.write_text("measure,alternative,group,max\npeople,transit,*,450\n")  # in each of 20 zones
    words = *PERSINCENT, "offer", *shared, "local", "--out", FOLDER / "offer"
    times = best_of(2, partial(command, *words, "--limits", seats), partial(command, *words))
    yield Row("`offer` with 20 limits, 2 million, local", times[0], "without", times[1], 3)
