"""Checking the columns of an experiment, in the pass that checks the others."""

from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.tables.checks import NONE, Batch, Flag, blank, label
from persincent_spark.tables.trial_columns import KINDS


def check_trial(batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag) -> None:
    """Flag what is missing, out of range, or not the same on all of an individual's rows."""
    people, present = batch.people, batch.table.column_names
    for role in (role for role in KINDS if role in present):
        column, name = arrays.whole(batch.table[role]), label(role, roles)
        first = arrays.take(column, people.spread(people.starts))
        flag(f"{name} varies within an individual", arrays.unequal(column, first), role)
        if role == "propensity":
            chance = batch.values(role)
            flag(f"{name} is not between 0 and 1", ~((chance > 1e-100) & (chance <= 1)), role)
        elif role == "outcome":
            is_usable = np.abs(batch.values(role)) <= LARGEST_AMOUNT
            flag(f"{name} is missing, or not a finite number", ~is_usable, role)
        else:
            flag(f"{name} is missing", blank(column), role)
    if "score" in present:
        score = batch.values("score")
        is_default = batch.name == pc.index(batch.names, control or NONE).as_py()
        is_usable = (np.abs(score) <= LARGEST_AMOUNT) | (is_default & np.isnan(score))
        flag(f"{label('score', roles)} is not a finite number", ~is_usable, "score")
