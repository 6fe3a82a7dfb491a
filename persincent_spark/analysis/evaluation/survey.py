"""The first pass over an experiment: its arms, its groups, and the range of its values."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import Instance
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS, no_events
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.bootstrap import fold_of
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.kernels.streams import MIXED
from persincent_spark.kernels.sums import add_counts
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.roles import ONE_OFFER

_MOST_NAMES = 1_000  # of assignments that are no alternative: the column may be another by mistake
MOST_MENUS = 64  # beyond that, arms' shares are not taken for each set of alternatives


def _compared(names: pa.Array) -> pa.Array:
    """Names as assignments are matched with them: 1.0 is 1, and case does not count."""
    return pc.utf8_lower(as_filter_text(names))


def per_person(choices: Choices, column: str) -> pa.Array:
    """From her last row, since her first may be an implied default."""
    return arrays.take(
        choices.batch.table[column], choices.people.starts + choices.people.sizes - 1
    )


def numbers(choices: Choices, column: str) -> Floats:
    """Each individual's weight, propensity or outcome; 1 if the table has no such column."""
    if column not in choices.batch.table.column_names:
        return np.ones(len(choices.people))
    return arrays.to_numpy(per_person(choices, column))


def is_certain(choices: Choices) -> Bools:
    """Who had a propensity of 1. Her outcome says nothing of any effect."""
    if "propensity" not in choices.batch.table.column_names:
        return np.zeros(len(choices.people), dtype=bool)
    return np.equal(numbers(choices, "propensity"), 1.0)


def menus(choices: Choices) -> Hashes:
    """A hash of each individual's set of alternatives."""
    return choices.people.sum(mix(arrays.hashes(choices.batch.names)).take(choices.batch.name))


def folds(choices: Choices, seed: int) -> Ints:
    """Each individual's fold."""
    if "cluster" not in choices.batch.table.column_names:
        return fold_of(choices.keys, seed)
    return fold_of(id_hashes(per_person(choices, "cluster"), MIXED), seed)


@dataclass(frozen=True)
class Assignments:
    """How the column `assigned` names the arms."""

    control: str
    is_one_offer: bool

    @classmethod
    def of(cls, control: str, roles: Mapping[str, str]) -> "Assignments":
        return cls(control, roles["alternative"] == ONE_OFFER)

    def rows(self, choices: Choices) -> tuple[Bools, Bools, set[str]]:
        """Whether she got each row's alternative; whether each individual got the control; and
        the assignments that are neither. As `Run.assignment` numbers them, 0 is also the control.
        """
        codes, values = arrays.ranked(per_person(choices, "assigned"))
        said, names = _compared(values).to_pylist(), _compared(choices.batch.names).to_pylist()
        code_of = {name: code for code, name in enumerate(names)}
        control = _compared(pa.array([self.control]))[0].as_py()
        code_of[control] = 0  # the default ranks first
        aliases = dict.fromkeys(("0", "false", "no"), 0) if control == "none" else {}
        aliases |= dict.fromkeys(("1", "true", "yes"), 1) if self.is_one_offer else {}
        found = np.array([code_of.get(name, aliases.get(name, -1)) for name in said])
        got = found.take(codes)
        others = {value for value, code in zip(values.to_pylist(), found, strict=True) if code < 0}
        return choices.people.spread(got) == choices.batch.name, got == 0, others


@dataclass(frozen=True)
class Survey:
    """What the first pass finds. Adding is associative and commutative."""

    arms: Counter[tuple[str, str]]  # by figure and alternative, in grid units
    others: frozenset[str]  # assignments that some batch has as no alternative
    groups: frozenset[Any]
    menus: frozenset[int]
    lowest: float  # outcome; with scores, the least weighted one
    highest: float
    heaviest: float  # weight over propensity
    least_chance: float

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            add_counts(self.arms, other.arms),
            frozenset(sorted(self.others | other.others)[:_MOST_NAMES]),
            self.groups if len(self.groups) > MOST_GROUPS else self.groups | other.groups,
            self.menus if len(self.menus) > MOST_MENUS else self.menus | other.menus,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            max(self.heaviest, other.heaviest),
            min(self.least_chance, other.least_chance),
        )

    @property
    def names(self) -> list[str]:
        """The alternatives but the default, in order."""
        return sorted(name for figure, name in self.arms if figure == "cost")

    def of(self, figure: str) -> dict[str, int]:
        """One figure for each of `names`."""
        return {name: self.arms[figure, name] for name in self.names}

    @property
    def unused(self) -> list[str]:
        """The assignments that are neither an alternative nor the control."""
        known = _compared(pa.array(self.names, pa.string())).to_pylist()
        return sorted(n for n in self.others if _compared(pa.array([n]))[0].as_py() not in known)


def _survey(assignments: Assignments, choices: Choices) -> Survey:
    batch, people, weight = choices.batch, choices.people, numbers(choices, "weight")
    every = choices.at(np.arange(people.rows))
    is_open = True if choices.barred is None else ~choices.barred
    figures: dict[str, Array] = {
        "cost": every.record_cost() * is_open,
        "gain": every.record_gain() * is_open,
    }
    others, chance = set[str](), numbers(choices, "propensity")
    if "score" in batch.table.column_names:
        values = np.nan_to_num(batch.values("score")) * people.spread(weight)
    else:
        got, is_control, others = assignments.rows(choices)
        figures["got"] = got.astype(np.int64)
        figures["control"] = people.spread(is_control).astype(np.int64)
        values = numbers(choices, "outcome")
    arms, names = Counter[tuple[str, str]](), batch.names.to_pylist()
    for figure, amounts in figures.items():
        totals = np.zeros(len(names), dtype=np.int64)
        np.add.at(totals, batch.name, amounts)
        arms.update(
            {(figure, n): total for n, total in zip(names[1:], totals[1:].tolist(), strict=True)}
        )
    groups = []
    if "group" in batch.table.column_names:
        groups = pc.unique(batch.per_person("group"))[: MOST_GROUPS + 1].to_pylist()
    return Survey(
        arms=arms,
        others=frozenset(others),
        groups=frozenset(groups),
        menus=frozenset(pc.unique(pa.array(menus(choices)))[: MOST_MENUS + 1].to_pylist()),
        lowest=float(values.min()),
        highest=float(values.max()),
        heaviest=float((weight / chance).max()),
        least_chance=float(chance.min()),
    )


def survey(instance: Instance, assignments: Assignments) -> Survey:
    """One pass. An experiment that cannot measure one of the alternatives is refused."""
    found: Survey = instance.fold(lambda choices: _survey(assignments, choices), add)
    names, roles = found.names, instance.rows.roles
    if "assigned" not in roles:
        return found
    if len({*_compared(pa.array(names, pa.string())).to_pylist()}) < len(names):
        raise InputError(f"assignments cannot tell the alternatives {listed(names)} apart")
    others = f" Its other values are {listed(sorted(found.others), 10)}." if found.others else ""
    column = f"the column {roles['assigned']!r}"
    if unmatched := [name for name, count in found.of("control").items() if not count]:
        whom = "nobody" if unmatched == names else f"nobody who has {unmatched[0]!r}"
        raise InputError(
            f"in {column}, {whom} got the control {assignments.control!r}.{others} "
            f"Name the control with {spell('control')}"
        )
    if missed := [repr(name) for name, count in found.of("got").items() if not count]:
        raise InputError(
            f"in {column}, nobody got the alternative {listed(missed)}, so its effect cannot be "
            f"measured.{others} Leave it out of the table, or out of {spell('alternatives')}"
        )
    if found.lowest == found.highest:
        raise no_events(roles["outcome"])
    return found
