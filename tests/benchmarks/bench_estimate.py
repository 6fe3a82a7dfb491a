"""`estimate` against xlogit, on the paper's model of 46 coefficients and synthetic commuters."""

import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd

from persincent_spark import estimate
from tests.benchmarks.harness import PAPER, Row, best_of, population
from tests.choice.rhone import design_matrix
from tests.support import ROOT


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


def rows():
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
