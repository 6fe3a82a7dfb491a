"""python pdlp_peer.py PEOPLE SCALE SECONDS: OR-Tools' PDLP on the 49 limits' linear program.

It may run in another environment, so it imports nothing of the project. It prints the solver's own
seconds, its objective, and whether it converged.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp
from scipy import sparse


def linear_program(path, scale):
    """One variable for each alternative that gains anything or nothing, but the default."""
    table = pd.read_parquet(path)
    owner = pd.factorize(table.individual)[0]
    default = table.groupby(owner).utility.idxmax().to_numpy()[owner]
    cost = table.utility.to_numpy()[default] - table.utility.to_numpy()
    gain = table.social.to_numpy() - table.social.to_numpy()[default]
    transit = (table.alternative == "transit").to_numpy().astype(float)
    kept = np.flatnonzero((gain >= 0) & (default != table.index))
    riders, cost, table = (transit - transit[default])[kept], cost[kept], table.iloc[kept]

    def by(keys, values):
        entries = values, (pd.factorize(keys)[0], np.arange(len(kept)))
        return sparse.csr_matrix(entries)

    favoured = table.occupation.isin(["employee", "blue-collar"]).to_numpy()
    ones, everyone = np.ones(len(kept)), np.zeros(len(kept))
    rows = [
        (by(everyone, cost), round(1800 * scale)),
        (by(everyone, ones), round(2000 * scale)),
        (by(table.group, riders), round(60 * scale)),
        (by(table.group, -cost), -round(40 * scale)),
        (by(everyone, cost * (0.6 - favoured)), 0),
        (by(table.occupation, cost), round(620 * scale)),
        (by(table.individual, ones), 1),
    ]
    program = pdlp.QuadraticProgram()
    program.objective_vector = -gain[kept]
    program.constraint_matrix = matrix = sparse.vstack([each for each, _ in rows], format="csc")
    program.constraint_upper_bounds = np.concatenate([np.full(m.shape[0], b) for m, b in rows])
    program.constraint_lower_bounds = np.full(matrix.shape[0], -np.inf)
    program.variable_lower_bounds, program.variable_upper_bounds = everyone, ones
    return program


if __name__ == "__main__":
    program = linear_program(sys.argv[1], float(sys.argv[2]))
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = 1e-4
    settings.termination_criteria.time_sec_limit = float(sys.argv[3])
    began = time.perf_counter()
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    seconds, objective = time.perf_counter() - began, program.objective_vector
    converged = result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    print(json.dumps([seconds, -float(objective @ result.primal_solution), converged]))
