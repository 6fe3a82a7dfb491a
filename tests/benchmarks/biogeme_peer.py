"""Swissmetro's nested logit in Biogeme. Prints the seconds of its second fit, and the likelihood.

python biogeme_peer.py SWISSMETRO
"""

import json
import sys
import time

import pandas as pd
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable
from biogeme.models import lognested
from biogeme.nests import NestsForNestedLogit, OneNestForNestedLogit
from biogeme.parameters import Parameters

MODES = {1: "TRAIN", 2: "SM", 3: "CAR"}


def fit(path):
    rows = pd.read_csv(path, sep="\t").query("PURPOSE in [1, 3] and CHOICE != 0").copy()
    rows.loc[rows.GA == 1, ["TRAIN_CO", "SM_CO"]] = 0
    rows.loc[rows.SP == 0, ["TRAIN_AV", "CAR_AV"]] = 0
    per_time, per_cost = (Beta(name, 0, None, None, 0) for name in ("time", "cost"))
    utilities = {
        code: Beta(mode, 0, None, None, int(mode == "SM"))
        + (per_time * Variable(f"{mode}_TT") + per_cost * Variable(f"{mode}_CO")) / 100
        for code, mode in MODES.items()
    }
    available = {code: Variable(f"{mode}_AV") for code, mode in MODES.items()}
    existing = OneNestForNestedLogit(Beta("mu", 1, 1, 100, 0), [1, 3], "existing")
    nests = NestsForNestedLogit(list(MODES), (existing,))
    likelihood = lognested(utilities, available, nests, Variable("CHOICE"))
    quiet = {"generate_html": False, "generate_yaml": False, "save_iterations": False}
    model = BIOGEME(Database("swissmetro", rows), likelihood, parameters=Parameters(), **quiet)
    model.model_name = "nested"
    return model.estimate().final_log_likelihood


if __name__ == "__main__":
    fit(sys.argv[1])  # loads what it needs
    began = time.perf_counter()
    found = fit(sys.argv[1])
    print(json.dumps([time.perf_counter() - began, found]))
