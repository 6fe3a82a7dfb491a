"""From an experiment's assignments and outcomes to a score for each row.

A row's score is an unbiased estimate of its effect. By inverse-propensity weighting, that of
alternative j is `outcome × ([assigned = j] / p_j − [assigned = default] / p_default)`.
"""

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
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.bootstrap import fold_of
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.kernels.sums import add_counts
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.roles import ONE_OFFER

_MOST_NAMES = 1_000  # of assignments that are no alternative: the column may be another by mistake


def _compared(names: pa.Array) -> pa.Array:
    """Names as assignments are matched with them: 1.0 is 1, and case does not count."""
    return pc.utf8_lower(as_filter_text(names))


def per_person(choices: Choices, column: str) -> pa.Array:
    """From her last row, since her first may be an implied default."""
    return arrays.take(
        choices.batch.table[column], choices.people.starts + choices.people.sizes - 1
    )


def folds(choices: Choices, seed: int) -> Ints:
    """Each individual's fold."""
    if "cluster" not in choices.batch.table.column_names:
        return fold_of(choices.batch.person_hashes, seed)
    return fold_of(arrays.hashes(per_person(choices, "cluster")), seed)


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
    largest: float  # weighted outcome over its propensity, or weighted score
    least_chance: float

    def __add__(self, other: "Survey") -> "Survey":
        groups = self.groups if len(self.groups) > MOST_GROUPS else self.groups | other.groups
        return Survey(
            add_counts(self.arms, other.arms),
            frozenset(sorted(self.others | other.others)[:_MOST_NAMES]),
            groups,
            max(self.largest, other.largest),
            min(self.least_chance, other.least_chance),
        )

    def of(self, figure: str) -> dict[str, int]:
        """One figure for each alternative but the default, in order of name."""
        names = sorted(name for kind, name in self.arms if kind == "has")
        return {name: self.arms[figure, name] for name in names}


def _weights(choices: Choices) -> Floats | float:
    return 1.0 if choices.weight is None else arrays.to_numpy(per_person(choices, "weight"))


def _survey(assignments: Assignments, choices: Choices) -> Survey:
    batch, people = choices.batch, choices.people
    every, heads = choices.at(np.arange(people.rows)), people.spread(choices.headcount())
    is_open = True if choices.barred is None else ~choices.barred
    figures: dict[str, Array] = {
        "has": heads,
        "cost": every.record_cost() * is_open,
        "gain": every.record_gain() * is_open,
    }
    others, least, columns = set[str](), 1.0, batch.table.column_names
    if "score" in columns:
        sizes = people.max(np.abs(np.nan_to_num(batch.values("score"))))
    else:
        got, is_control, others = assignments.rows(choices)
        figures |= {"got": heads * got, "control": heads * people.spread(is_control)}
        sizes = np.abs(arrays.to_numpy(per_person(choices, "outcome")))
        if "propensity" in columns:
            chance = arrays.to_numpy(per_person(choices, "propensity"))
            sizes, least = sizes / chance, float(chance.min())
            # In thousandths of a record, so that sums are exact.
            inverse = people.spread(np.rint(1000 / np.maximum(chance, 1e-6)).astype(np.int64))
            figures |= {"records": np.ones(people.rows, dtype=np.int64), "got / p": inverse * got}
            figures["control / p"] = inverse * people.spread(is_control)
    arms, names = Counter[tuple[str, str]](), batch.names.to_pylist()
    for figure, values in figures.items():
        totals = np.zeros(len(names), dtype=np.int64)
        np.add.at(totals, batch.name, values)
        arms.update(
            {(figure, n): total for n, total in zip(names[1:], totals[1:].tolist(), strict=True)}
        )
    groups = pc.unique(batch.per_person("group"))[: MOST_GROUPS + 1] if "group" in columns else None
    largest = float((sizes * _weights(choices)).max())
    return Survey(
        arms, frozenset(others), frozenset(groups.to_pylist() if groups else ()), largest, least
    )


def survey(instance: Instance, assignments: Assignments) -> Survey:
    """One pass. An experiment that cannot measure one of the alternatives is refused."""
    found: Survey = instance.fold(lambda choices: _survey(assignments, choices), add)
    names = [*found.of("has")]
    if "assigned" not in instance.rows.roles:
        return found
    if len({*_compared(pa.array(names, pa.string())).to_pylist()}) < len(names):
        raise InputError(f"assignments cannot tell the alternatives {listed(names)} apart")
    others = f" Its other values are {listed(sorted(found.others), 10)}." * bool(found.others)
    column = f"the column {instance.rows.roles['assigned']!r}"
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
    return found


def design_doubts(found: Survey, *, has_chosen_arms: bool) -> list[str]:
    """What looks wrong in the assignments or their propensities."""
    notes, known = [], _compared(pa.array([*found.of("has")], pa.string())).to_pylist()
    others = sorted(n for n in found.others if _compared(pa.array([n]))[0].as_py() not in known)
    if others and not has_chosen_arms:
        notes.append(
            f"some individuals got {listed(others, 5)}, which is neither an alternative nor the "
            "control, so their outcomes are not used"
        )
    for name, records in found.of("records").items():
        for figure, arm in (("got / p", repr(name)), ("control / p", "the control")):
            # Σ 1/p over an arm estimates the number of records, with about this relative error.
            error = (records * found.least_chance) ** -0.5 if records else np.inf
            if (
                abs((ratio := found.arms[figure, name] / 1000 / (records or 1)) - 1)
                > 0.05 + 5 * error
            ):
                return [
                    *notes,
                    f"the propensities do not fit the assignments: those who got {arm} stand for "
                    f"{ratio:.0%} of the individuals. Each must be the chance of the arm "
                    "that she got",
                ]
    return notes


@dataclass(frozen=True)
class Scorer:
    """The kernel that gives each row's score, for its whole record, on a grid."""

    assignments: Assignments
    inverse: Mapping[str, tuple[float, float]]  # by alternative: 1 / share, of it and the control
    grid: Grid

    @classmethod
    def of(cls, found: Survey, assignments: Assignments, instance: Instance) -> "Scorer":
        """Without propensities, an arm's share is taken among those who have the alternative."""
        inverse = {}
        if not {"score", "propensity"} & instance.rows.roles.keys():
            inverse = {
                name: (has / found.arms["got", name], has / found.arms["control", name])
                for name, has in found.of("has").items()
            }
        largest = 2 * found.largest * max(map(max, inverse.values()), default=1.0)
        if not largest <= LARGEST_AMOUNT:
            raise InputError(f"the weighted scores of this experiment pass {LARGEST_AMOUNT:g}")
        return cls(assignments, inverse, Grid.fit(largest, instance.largest["rows"]))

    def __call__(self, choices: Choices) -> Ints:
        batch, people, weight = choices.batch, choices.people, _weights(choices)
        if "score" in batch.table.column_names:
            score = np.nan_to_num(batch.values("score"))
            score = score - people.spread(score.take(choices.default))
            return self.grid.units(score * people.spread(weight * np.ones(len(people))))
        got, is_control, _ = self.assignments.rows(choices)
        outcome = arrays.to_numpy(per_person(choices, "outcome")) * weight
        if "propensity" in batch.table.column_names:
            outcome = outcome / arrays.to_numpy(per_person(choices, "propensity"))
        factors = [self.inverse.get(name, (1.0, 1.0)) for name in batch.names.to_pylist()]
        own, control = (arrays.decoded(each, batch.name) for each in np.array(factors).T.copy())
        score = people.spread(outcome) * (got * own - people.spread(is_control) * control)
        score[choices.default] = 0.0
        return self.grid.units(score)
