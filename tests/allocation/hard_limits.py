"""A small synthetic input on which HiGHS searches for many minutes."""

import numpy as np
import pandas as pd

MEASURES = ["a", "b", "c", "d", "e"]


def hard_limits(people=60):
    """A table and its limits. The gain is the sum of five capped uses, so no bound prunes."""
    draws = np.random.default_rng(1)
    uses = pd.DataFrame(draws.integers(1, 1000, (people, len(MEASURES))), columns=MEASURES)
    ids = np.arange(people)
    stay = (uses * 0).assign(individual=ids, alternative="stay", utility=1, social=0)
    move = uses.assign(individual=ids, alternative="move", utility=0, social=uses.sum(axis=1))
    limits = pd.DataFrame({"measure": MEASURES, "max": uses.sum().to_numpy() // 2})
    return pd.concat([stay, move], ignore_index=True), limits


def long_search(folder):
    """The arguments of a `solve` that does not end within a test. Its inputs go to `folder`."""
    table, limits = hard_limits()
    table.to_csv(folder / "hard.csv", index=False)
    limits.to_csv(folder / "limits.csv", index=False)
    words = ["solve", folder / "hard.csv", "--budget", 1000, "--limits", folder / "limits.csv"]
    return [*map(str, words), "--exact", "--time-limit", "3600", "--memory-limit", "100000"]
