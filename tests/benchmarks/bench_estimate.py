"""`estimate` against xlogit on the paper's 46 coefficients, and against Biogeme with a nest."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from persincent_spark import estimate
from tests.benchmarks.harness import PAPER, Row, best_of, command, population
from tests.choice.rhone import design_matrix
from tests.choice.test_nests import SWISSMETRO, swissmetro
from tests.support import ROOT, run_process

BIOGEME_PYTHON = os.environ.get("BIOGEME_PYTHON", sys.executable)


def for_xlogit(table):
    """xlogit takes the matrix ready made, with a row for unavailable alternatives too."""
    every = pd.MultiIndex.from_product([table.individual.unique(), table.alternative.unique()])
    rows = pd.MultiIndex.from_frame(table[["individual", "alternative"]])
    matrix = design_matrix(table).assign(chosen=table.chosen * 1.0, available=1.0)
    matrix = matrix.set_axis(rows).reindex(every.sort_values(), fill_value=0.0)
    chosen, available = matrix.pop("chosen"), matrix.pop("available")
    return {
        "X": np.ascontiguousarray(matrix.to_numpy()),
        "y": chosen.to_numpy(),
        "varnames": list(matrix),
        "ids": matrix.index.get_level_values(0).to_numpy(),
        "alts": matrix.index.codes[1],
        "avail": available.to_numpy(),
    }


def against_xlogit():
    if find_spec("xlogit") is None:
        print("estimate: skipped, since xlogit is not installed", file=sys.stderr)
        return
    from xlogit import MultinomialLogit

    table = pd.read_parquet(population(PAPER))
    arguments, peer, fits = for_xlogit(table), MultinomialLogit(), []
    ours, theirs = best_of(
        1,
        lambda: fits.append(estimate(ROOT / "conf" / "synthetic.toml", data=table, engine="local")),
        # Without its numerical Hessian, which is slower still.
        lambda: peer.fit(**arguments, num_hess=False, verbose=0),
    )
    if abs(peer.loglikelihood - fits[0].log_likelihood) > 0.01:
        raise RuntimeError(f"the fits differ: {fits[0].log_likelihood}, {peer.loglikelihood}")
    yield Row(f"`estimate` in process, {PAPER:,} individuals", ours, "xlogit's `fit`", theirs, 1)


def against_biogeme():
    """Each side reads the file, and has already fitted once."""
    if not SWISSMETRO.exists() or run_process(BIOGEME_PYTHON, "-c", "import biogeme").status:
        print("nested estimate: skipped, without Swissmetro or Biogeme", file=sys.stderr)
        return
    model, fits = swissmetro(nests={"existing": ["train", "car"]}), []
    (ours,) = best_of(2, lambda: fits.append(estimate(model, data=SWISSMETRO, engine="local")))
    peer = Path(__file__).with_name("biogeme_peer.py")
    theirs, log_likelihood = command(BIOGEME_PYTHON, peer, SWISSMETRO).json
    if abs(log_likelihood - fits[0].log_likelihood) > 0.01:
        raise RuntimeError(f"the fits differ: {fits[0].log_likelihood}, {log_likelihood}")
    yield Row("Nested `estimate` in process, Swissmetro", ours, "Biogeme", theirs, 1)


def rows():
    yield from against_xlogit()
    yield from against_biogeme()
