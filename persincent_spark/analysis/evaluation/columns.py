"""The columns that a randomised experiment adds to a table of costs and predicted benefits.

They are found and checked here, and then read from each batch for each individual.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.analysis.evaluation.options import ExperimentOptions
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.inference import fold_of
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints
from persincent_spark.kernels.streams import MIXED
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import NONE, Batch, FaultKind, Flag, blank, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text, by_alternative
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ONE_OFFER, ColumnRoles
from persincent_spark.tables.typed import Kind, find_header, missing_column
from persincent_spark.tables.wide import find_header_set

# The roles that have one value for each individual, and how each is read.
_KINDS: dict[str, Kind] = {
    "assigned": "text",
    "outcome": "number",
    "propensity": "number",
    "cluster": "id",
    "paid": "number",
    "period": "text",
}
_ONLY_IF_NAMED = ("paid", "period")
_LIKE_PROPENSITY = re.compile(
    r"(?i)propensity.?scores?|propensities|p.?score|(assignment|treatment).?prob(ability)?"
)
_CONTROL_CODE = 0  # a batch's names begin with the default
_UNKNOWN_CODE = -1


def is_allocation(source: Source) -> bool:
    """Whether a run's allocation was joined to it, so that `alternative` is what she got."""
    names = "default_alternative", "alternative"
    return all(find_header(source, name) for name in names) and not find_header(source, "assigned")


@dataclass(frozen=True)
class ExperimentColumns(ExtraColumns):
    """Finds them in a table. `benefit` and `rival` name this model's benefits, and another's."""

    options: ExperimentOptions
    benefit: str = "benefit"
    rival: str | None = None

    def _header(self, source: Source, role: str) -> str | None:
        named = self.options.named_columns()
        if role in _ONLY_IF_NAMED and role not in named:
            return None
        header = find_header(source, named.get(role, role))
        if role == "assigned" and role not in named and header is None and is_allocation(source):
            return find_header(source, "alternative")
        return header

    def headers(self, source: Source) -> list[str]:
        """The headers that play no role of the model, such as benefit_old_a beside benefit_a."""
        found = [header for role in (*_KINDS, "score") if (header := self._header(source, role))]
        own = find_header_set(source.headers, [self.benefit])
        rivals = find_header_set(source.headers, [self.rival or self.benefit])
        if rivals and not (own and own.headers() <= rivals.headers()):
            found += rivals.headers()
        return found

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        if "cost" not in layout.roles:
            raise InputError("an experiment is a table of costs and predicted benefits")
        named = self.options.named_columns()
        roles = {}
        for role in _KINDS:
            if header := self._header(source, role):
                roles[role] = header
            elif role in named:
                raise missing_column(source, named[role], option=role)

        # Many tables call a prediction `score`, so outcomes come first.
        has_outcomes = "assigned" in roles or "outcome" in roles
        if "score" in named or not has_outcomes:
            scores = self._score_headers(source, layout)
            if scores and "paid" in roles:
                raise InputError(f"{spell('paid')} needs the columns assigned and outcome")
            if scores:
                return self._with_scores(scores, roles)

        for role in ("assigned", "outcome"):
            if role not in roles:
                advice = f"Name it with {spell(role)}, or unbiased scores with {spell('score')}"
                raise missing_column(source, role, advice)
        if "propensity" not in roles:
            _refuse_unread_propensity(source, options.keep)
        return FoundColumns(roles, {role: (header, _KINDS[role]) for role, header in roles.items()})

    def _score_headers(self, source: Source, layout: ColumnRoles) -> dict[str, str]:
        """By their names in `Rows`. A wide table has one for each alternative."""
        name = self.options.score or "score"
        header = find_header(source, name)
        if header and len(layout.alternatives) < 2:
            found = {name: header}
        else:
            found = by_alternative(source, layout, name)
        if not found and self.options.score:
            raise missing_column(source, name, "A wide table has one for each alternative", "score")

        predictions = {layout.single.get("benefit")}
        if wide := layout.header_sets.get("benefit"):
            predictions.update(wide.headers())
        if predictions.intersection(found.values()):
            raise InputError(f"{name} holds the predictions, which cannot also measure themselves")
        return {"score" + key.removeprefix(name): header for key, header in found.items()}

    def _with_scores(self, scores: Mapping[str, str], roles: Mapping[str, str]) -> FoundColumns:
        found = FoundColumns(roles={}, columns={})
        for role in ("cluster", "period"):
            if role in roles:
                found.roles[role] = roles[role]
                found.columns[role] = (roles[role], _KINDS[role])
        found.roles["score"] = self.options.named_columns().get("score", "score")
        for name, header in scores.items():
            found.columns[name] = (header, "number")
        return found

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        """Flag what is missing, out of range, or not the same on all of an individual's rows."""
        for role in _KINDS:
            if role in batch.table.column_names:
                _check_own_value(batch, role, label(role, roles), flag)
        if "score" in batch.table.column_names:
            score = batch.values("score")
            is_default = batch.name == pc.index(batch.names, control or NONE).as_py()
            is_usable = (np.abs(score) <= LARGEST_AMOUNT) | (is_default & np.isnan(score))
            flag(f"{label('score', roles)} is not a finite number", ~is_usable, "score")


def _check_own_value(batch: Batch, role: str, name: str, flag: Flag) -> None:
    column = arrays.whole(batch.table[role])
    on_first_row = arrays.take(column, batch.people.spread(batch.people.starts))
    varies = arrays.unequal(column, on_first_row)
    kind = FaultKind.OTHER if batch.has("period") else FaultKind.CAME_AGAIN
    flag(f"{name} varies within a customer", varies, role, kind)
    if role == "propensity":
        chance = batch.values(role)
        flag(f"{name} is not between 0 and 1", ~((chance > 1e-100) & (chance <= 1)), role)
    elif role == "paid":
        is_usable = np.abs(batch.values(role)) <= LARGEST_AMOUNT
        problem = f"{name} is missing, or not a finite number"
        flag(problem, ~is_usable, role, FaultKind.MISSING_OUTCOME)
    elif role == "outcome":
        is_usable = np.abs(batch.values(role)) <= LARGEST_AMOUNT
        flag(f"{name} is missing, or not a finite number", ~is_usable, role)
    else:
        flag(f"{name} is missing", blank(column), role)


def _refuse_unread_propensity(source: Source, kept: Collection[str]) -> None:
    """Without it, chances that differ would be taken for equal ones."""
    explained = {find_header(source, name) for name in kept}
    for header in source.named:
        if _LIKE_PROPENSITY.fullmatch(header.strip()) and header not in explained:
            raise InputError(
                f"{source.name} has a column {header}, which would not be read. If it is the "
                f"chance of each one's arm, pass {spell('propensity', header)}; if it is "
                f"something else, {spell('keep', header)} says so"
            )


def own_values(choices: Choices, column: str) -> pa.Array:
    """Each individual's value. It is from her last row, since her first may be implied."""
    last_rows = choices.people.starts + choices.people.sizes - 1
    return arrays.take(choices.batch.table[column], last_rows)


def own_numbers(choices: Choices, column: str) -> Floats:
    """Each individual's weight, propensity or outcome; 1 if the table has no such column."""
    if column not in choices.batch.table.column_names:
        return np.ones(len(choices.people))
    return arrays.to_numpy(own_values(choices, column))


def is_certain(choices: Choices) -> Bools:
    """Who had a propensity of 1. Her outcome says nothing of any effect."""
    if "propensity" not in choices.batch.table.column_names:
        return np.zeros(len(choices.people), dtype=bool)
    return np.equal(own_numbers(choices, "propensity"), 1.0)


def menu_hashes(choices: Choices) -> Hashes:
    """A hash of each individual's set of alternatives."""
    return choices.people.sum(mix(arrays.hashes(choices.batch.names)).take(choices.batch.name))


def own_folds(choices: Choices, seed: int) -> Ints:
    """Each individual's fold. The members of a cluster share one."""
    if "cluster" not in choices.batch.table.column_names:
        return fold_of(choices.keys, seed)
    return fold_of(id_hashes(own_values(choices, "cluster"), MIXED), seed)


def as_matched(names: pa.Array | list[str]) -> list[str]:
    """Names as assignments are matched with them: 1.0 is 1, and case does not count."""
    if isinstance(names, list):
        names = pa.array(names, pa.string())
    matched: list[str] = pc.utf8_lower(as_filter_text(names)).to_pylist()
    return matched


@dataclass(frozen=True)
class AssignedArms:
    """What the individuals of one batch were assigned."""

    got: Bools  # for each row: whether she got its alternative
    is_control: Bools  # for each individual
    unknown: set[str]  # assignments that are neither an alternative of the batch nor the control


@dataclass(frozen=True)
class ArmNames:
    """How the column `assigned` names the arms."""

    control: str
    is_one_offer: bool

    @classmethod
    def of(cls, control: str, roles: Mapping[str, str]) -> "ArmNames":
        return cls(control, is_one_offer=roles["alternative"] == ONE_OFFER)

    def _codes(self, alternatives: pa.Array) -> dict[str, int]:
        """From each way to write an arm, to its place among a batch's `alternatives`."""
        (control,) = as_matched([self.control])
        codes = {}
        if control == NONE:  # `Run.assignment` numbers the control 0
            codes.update(dict.fromkeys(("0", "false", "no"), _CONTROL_CODE))
        if self.is_one_offer:
            codes.update(dict.fromkeys(("1", "true", "yes"), 1))
        for code, name in enumerate(as_matched(alternatives)):
            codes[name] = code
        codes[control] = _CONTROL_CODE
        return codes

    def read(self, choices: Choices) -> AssignedArms:
        places, distinct = arrays.ranked(own_values(choices, "assigned"))
        known = self._codes(choices.batch.names)
        codes = np.array([known.get(name, _UNKNOWN_CODE) for name in as_matched(distinct)])
        own = codes.take(places)
        return AssignedArms(
            got=choices.people.spread(own) == choices.batch.name,
            is_control=own == _CONTROL_CODE,
            unknown=set(distinct.filter(pa.array(codes == _UNKNOWN_CODE)).to_pylist()),
        )
