"""The first pass over an experiment: its arms, its groups, and the range of its values."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solvers import largest_face
from persincent_spark.analysis.evaluation.columns import (
    ArmNames,
    as_matched,
    menu_hashes,
    own_numbers,
)
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS, no_events
from persincent_spark.analysis.evaluation.spending import paid_without_offer, refuse_flags
from persincent_spark.display import listed
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import add_counts
from persincent_spark.kernels.segments import Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import EXAMPLES

MOST_MENUS = 64  # beyond that, arms' shares are not taken for each set of alternatives
_MOST_UNKNOWN = 1_000  # assignments that are no alternative: the column may be another by mistake


@dataclass(frozen=True)
class ExperimentOverview:
    """What the first pass finds. Adding is associative and commutative."""

    # By figure and alternative, over those who have it. The figures are "cost" and "gain", in grid
    # units, and how many of them "got" it and how many the "control".
    totals: Counter[tuple[str, str]]
    unknown: frozenset[str]  # assignments that some batch has as no alternative
    groups: frozenset[Any]
    menus: frozenset[int]
    lowest: float  # outcome; with scores, the least weighted one
    highest: float
    heaviest: float  # weight over propensity
    least_chance: float
    most_paid: float = 0.0
    paid_unoffered: int = 0  # controls with a payment,
    first_unoffered: tuple[str, ...] = ()  # and a few of their ids

    def __add__(self, other: "ExperimentOverview") -> "ExperimentOverview":
        return ExperimentOverview(
            totals=add_counts(self.totals, other.totals),
            unknown=frozenset(sorted(self.unknown | other.unknown)[:_MOST_UNKNOWN]),
            groups=_union_until(MOST_GROUPS, self.groups, other.groups),
            menus=_union_until(MOST_MENUS, self.menus, other.menus),
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            heaviest=max(self.heaviest, other.heaviest),
            least_chance=min(self.least_chance, other.least_chance),
            most_paid=max(self.most_paid, other.most_paid),
            paid_unoffered=self.paid_unoffered + other.paid_unoffered,
            first_unoffered=_first(self.first_unoffered + other.first_unoffered),
        )

    @property
    def alternatives(self) -> list[str]:
        """All but the default, in order."""
        return sorted(name for figure, name in self.totals if figure == "cost")

    def by_alternative(self, figure: str) -> dict[str, int]:
        return {name: self.totals[figure, name] for name in self.alternatives}

    @property
    def unused(self) -> list[str]:
        """The assignments that are neither an alternative nor the control."""
        known = as_matched(self.alternatives)
        return sorted(name for name in self.unknown if as_matched([name])[0] not in known)


def _first(ids: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(ids, key=lambda each: (len(each), each))[:EXAMPLES])


def _union_until(most: int, left: frozenset[Any], right: frozenset[Any]) -> frozenset[Any]:
    """Once there are too many, nothing else about them matters."""
    return left if len(left) > most else left | right


def _distinct_until(most: int, values: pa.Array) -> frozenset[Any]:
    return frozenset(pc.unique(values)[: most + 1].to_pylist())


def _by_alternative(choices: Choices, figures: Mapping[str, Ints]) -> Counter[tuple[str, str]]:
    names = choices.batch.names.to_pylist()
    found = Counter[tuple[str, str]]()
    for figure, amounts in figures.items():
        totals = np.zeros(len(names), dtype=np.int64)
        np.add.at(totals, choices.batch.name, amounts)
        for place in range(1, len(names)):  # the first is the default
            found[figure, names[place]] = int(totals[place])
    return found


def _overview_of_batch(arm_names: ArmNames, choices: Choices) -> ExperimentOverview:
    batch, people = choices.batch, choices.people
    weight = own_numbers(choices, "weight")
    chance = own_numbers(choices, "propensity")

    options = choices.at(np.arange(people.rows))
    figures = {"cost": options.record_cost(), "gain": options.record_gain()}
    if choices.barred is not None:
        figures = {name: np.where(choices.barred, 0, each) for name, each in figures.items()}

    unknown: set[str] = set()
    paid = own_numbers(choices, "paid") if batch.has("paid") else np.zeros(len(people))
    unoffered = []
    if "score" in batch.table.column_names:
        values = np.nan_to_num(batch.values("score")) * people.spread(weight)
    else:
        assigned = arm_names.read(choices)
        unknown = assigned.unknown
        figures["got"] = assigned.got.astype(np.int64)
        figures["control"] = people.spread(assigned.is_control).astype(np.int64)
        values = own_numbers(choices, "outcome")
        unoffered = batch.ids.filter(pa.array(assigned.is_control & (paid != 0))).to_pylist()

    groups: frozenset[Any] = frozenset()
    if "group" in batch.table.column_names:
        groups = _distinct_until(MOST_GROUPS, batch.per_person("group"))
    return ExperimentOverview(
        totals=_by_alternative(choices, figures),
        unknown=frozenset(unknown),
        groups=groups,
        menus=_distinct_until(MOST_MENUS, pa.array(menu_hashes(choices))),
        lowest=float(values.min()),
        highest=float(values.max()),
        heaviest=float((weight / chance).max()),
        least_chance=float(chance.min()),
        most_paid=float(np.abs(paid).max()),
        paid_unoffered=len(unoffered),
        first_unoffered=_first(map(str, unoffered)),
    )


def overview_of(instance: Instance, arm_names: ArmNames) -> ExperimentOverview:
    """One pass. Without propensities, an alternative that cannot be measured is refused."""
    overview: ExperimentOverview = instance.fold(partial(_overview_of_batch, arm_names), add)
    roles = instance.rows.roles
    if "assigned" in roles:
        _refuse_empty_arms(overview, roles["assigned"], arm_names.control, "propensity" in roles)
        if overview.paid_unoffered:
            first = list(overview.first_unoffered)
            raise paid_without_offer(roles["paid"], overview.paid_unoffered, first)
        if instance.grids.has_redemption and "paid" in roles:
            refuse_flags(roles["paid"], overview.most_paid, largest_face(instance))
        if overview.lowest == overview.highest:
            raise no_events(roles["outcome"])
    return overview


def _refuse_empty_arms(
    overview: ExperimentOverview, header: str, control: str, may_be_log: bool
) -> None:
    names = overview.alternatives
    if len(set(as_matched(names))) < len(names):
        raise InputError(f"assignments cannot tell the alternatives {listed(names)} apart")
    others = ""
    if overview.unknown:
        others = f" Its other values are {listed(sorted(overview.unknown), 10)}."

    controls = overview.by_alternative("control")
    if without_control := [name for name in names if not controls[name]]:
        whom = "nobody" if without_control == names else f"nobody who has {without_control[0]!r}"
        raise InputError(
            f"in the column {header!r}, {whom} got the control {control!r}.{others} "
            f"Name the control with {spell('control')}"
        )
    got = overview.by_alternative("got")
    never_given = [repr(name) for name in names if not got[name]]
    has_other_names = bool(overview.unused) or len(never_given) == len(names)
    if never_given and (has_other_names or not may_be_log):
        raise InputError(
            f"in the column {header!r}, nobody got the alternative {listed(never_given)}, so its "
            f"effect cannot be measured.{others} Leave it out of the table, or out of "
            + spell("alternatives")
        )
