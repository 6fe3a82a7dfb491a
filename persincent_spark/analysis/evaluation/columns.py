"""The columns that a randomised experiment adds to a table of costs and predicted benefits."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import NONE, Batch, Flag, blank, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import by_alternative
from persincent_spark.tables.options import TableOptions, TrialOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind, find_header, missing_column
from persincent_spark.tables.wide_headers import find_header_set

KINDS: dict[str, Kind] = {
    "assigned": "text",
    "outcome": "number",
    "propensity": "number",
    "cluster": "id",
}
_LIKE_PROPENSITY = re.compile(
    r"(?i)propensity.?scores?|propensities|p.?score|(assignment|treatment).?prob(ability)?"
)


@dataclass(frozen=True)
class TrialColumns(ExtraColumns):
    """Finds them in a table. `benefit` and `rival` name this model's benefits, and another's."""

    options: TrialOptions
    benefit: str = "benefit"
    rival: str | None = None

    def headers(self, source: Source) -> list[str]:
        """The headers that play no role of the model, such as benefit_old_a beside benefit_a."""
        named = (self.options.given().get(role, role) for role in (*KINDS, "score"))
        found = [header for name in named if (header := find_header(source, name))]
        own, other = (
            find_header_set(source.headers, [s]) for s in (self.benefit, self.rival or self.benefit)
        )
        if other and not (own and own.headers() <= other.headers()):
            found += other.headers()
        return found

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        if "cost" not in layout.roles:
            raise InputError("an experiment is a table of costs and predicted benefits")
        given = self.options.given()
        roles = {r: header for r in KINDS if (header := find_header(source, given.get(r, r)))}
        for role in (role for role in KINDS if role in given and role not in roles):
            raise missing_column(source, given[role], option=role)
        # Many tables call a prediction `score`, so outcomes come first.
        has_outcomes = bool({"assigned", "outcome"} & roles.keys())
        scores = {} if has_outcomes and "score" not in given else self._scores(source, layout)
        if scores:
            roles = {role: header for role, header in roles.items() if role == "cluster"}
        for role in ("assigned", "outcome") if not scores else ():
            if role not in roles:
                advice = f"Name it with {spell(role)}, or unbiased scores with {spell('score')}"
                raise missing_column(source, role, advice)
        if not scores and "propensity" not in roles:
            _refuse_unread_propensity(source, options.keep)
        columns = {role: (header, KINDS[role]) for role, header in roles.items()}
        columns |= {name: (header, "number") for name, header in scores.items()}
        if scores:
            roles["score"] = given.get("score", "score")
        return FoundColumns(roles, columns)

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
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

    def _scores(self, source: Source, layout: ColumnRoles) -> dict[str, str]:
        name = self.options.score or "score"
        header = find_header(source, name) if len(layout.alternatives) < 2 else None
        found = {name: header} if header else by_alternative(source, layout, name)
        if not found and self.options.score:
            raise missing_column(source, name, "A wide table has one for each alternative", "score")
        predictions = layout.header_sets.get("benefit")
        if {*found.values()} & {
            layout.single.get("benefit"),
            *(predictions.headers() if predictions else ()),
        }:
            raise InputError(f"{name} holds the predictions, which cannot also measure themselves")
        return {"score" + key.removeprefix(name): header for key, header in found.items()}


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
