"""The manual's example with a real traffic model, in an environment of its own."""

import pytest

from tests.deployment.environments import new_environment, succeed
from tests.support import ROOT
from tests.test_docs import blocks

QUIET = {"AEQ_SHOW_PROGRESS": "FALSE"}
CHECK = """
allocation, found = run.allocation, run.summary.congestion
drives = (allocation.alternative == "car").to_numpy()
after = minutes(10.0 * np.bincount(pair[drives], minlength=len(trips)))
prefers_car = lead - people.delay_cost_car * (after[pair] / today[pair] - 1)
assert (np.where(drives, -prefers_car, prefers_car) <= allocation.incentive + 1e-6).all()
assert 4800 < 10 * allocation.incentive.sum() <= 5000 + 1e-6
assert found.greedy_keeps < run.summary.welfare_gain / 2 < found.greedy_promises / 2
assert abs(trips @ today / 7_480_225 - 1) < 1e-3  # the network's known total time at equilibrium
assert len(found.facilities) == 528 and found.paid_to_stay and run.verify()
"""


@pytest.mark.cluster
def test_the_plan_is_an_equilibrium_of_the_traffic_model(tmp_path):
    scripts, variables = new_environment(tmp_path / "env", [ROOT, "aequilibrae>=2,<3"])
    (code,) = (code for language, code in blocks("docs/congestion.md") if language == "python")
    result = succeed(scripts / "python", "-c", code + CHECK, env=variables | QUIET, cwd=tmp_path)
    assert "This plan gains" in result.out
