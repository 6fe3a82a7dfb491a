"""`Policy`, for a service that decides one individual at a time.

Loading one and choosing with it import neither NumPy, Arrow, pandas nor Spark.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from persincent_spark.api.pacer import Pacer, begun
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, TableLike
from persincent_spark.errors import warn
from persincent_spark.options import method_takes
from persincent_spark.serving.choosing import Decision, draw
from persincent_spark.serving.files import (
    PathLike,
    policy_document,
    read_document,
    rule_from,
    write_document,
)
from persincent_spark.serving.menu import MenuReader, Offered
from persincent_spark.serving.pacing.bounds import caps_of
from persincent_spark.serving.pacing.keeper import Keeper
from persincent_spark.serving.pacing.plan import PacingPlan
from persincent_spark.serving.pacing.schedule import Moment
from persincent_spark.serving.pacing.terms import PacerTerms
from persincent_spark.serving.rule import Rule
from persincent_spark.tables.options import InputTable, TableOptions


@dataclass(frozen=True)
class ApplyArguments(TableOptions, EngineOptions, InputTable):
    """The arguments of `Policy.apply`."""


class Policy:
    """A run's prices as a rule. From `Run.policy` or `Policy.load`. Threads may share one."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._menu = MenuReader(rule)

    @property
    def limits(self) -> dict[str, float]:
        """The run's caps by name, as `paced` takes them: each max on a total, and each group's."""
        return caps_of(self._rule.plan or PacingPlan())

    @property
    def columns(self) -> list[str]:
        """The keywords that `choose` needs: `group`, and the columns that the limits name."""
        return list(self._rule.columns)

    def choose(self, individual: object, options: Offered, /, **columns: Any) -> Any:
        """The name of the alternative to offer her, or "none" (the control's, if the run has one).

        Args:
            individual: Her id, which draws the hold-out and decides ties.
            options: For each alternative, its cost and its benefit. If the run had `redemption`,
                its face value, its benefit and its chance of being used.
            columns: Her value for each of `Policy.columns`, or a dict of values by alternative.
        """
        return draw(self._rule, self._menu(individual, options, columns)).option.key

    def decide(self, individual: object, options: Offered, /, **columns: Any) -> Decision:
        """As `choose`, with the propensity and whether she is held out."""
        drawn = draw(self._rule, self._menu(individual, options, columns))
        return Decision(drawn.option.key, drawn.propensity, drawn.held_out)

    @method_takes(ApplyArguments)
    def apply(self, table: TableLike, **keywords: Any) -> DataFrame:
        """`choose` for everyone in a table, on either engine, in the columns of `Run.allocation`.

        The table is read as the run's was, unless keywords, those of `solve`, say otherwise. A
        streaming Spark DataFrame gives another.
        """
        from persincent_spark.serving.batches import apply_rule
        from persincent_spark.serving.streams import apply_to_stream, is_stream

        if is_stream(table):
            return apply_to_stream(self._rule, table, keywords)
        return apply_rule(self._rule, table, keywords)

    def paced(
        self,
        budget: float,
        arrivals: int | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        limits: Mapping[str, float | tuple[float | None, float | None]] | None = None,
        ledger: PathLike | None = None,
    ) -> Pacer:
        """A pacer that spreads `budget` and the run's limits over `arrivals`, or `start` to `end`.

        Args:
            budget: The most to spend.
            arrivals: About how many individuals will come.
            start: A time, a date or a number.
            end: The same. A date includes that day.
            limits: By name, a max or a pair (min, max) in place of the run's.
            ledger: An SQLite file that keeps each decision. If it exists, the pacer goes on.
        """
        rule = self._rule
        terms = PacerTerms.of(rule.plan or PacingPlan(), budget, arrivals, start, end, limits)
        if rule.plan is None and (rule.charges or rule.groups):
            warn(
                "this policy was saved without its run's caps, so the pacer keeps only the budget. "
                "To keep them all, make the policy again: `load(run).policy()`"
            )
        return begun(Keeper(rule, terms), ledger)

    def to_dict(self) -> dict[str, Any]:
        """The content of its file."""
        return policy_document(self._rule)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Policy":
        """The policy that `to_dict` gave."""
        return cls(rule_from(values, "the dict"))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it as a JSON file."""
        write_document(path, self.to_dict(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Open a saved policy."""
        return cls(rule_from(read_document(path), os.fspath(path)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._rule,)

    def __eq__(self, other: object) -> bool:
        """Whether they decide alike. What they keep for a pacer may differ."""
        if not isinstance(other, Policy):
            return False
        return replace(self._rule, plan=None) == replace(other._rule, plan=None)

    def __hash__(self) -> int:
        return hash(self._rule.price)

    def __repr__(self) -> str:
        price = self._rule.price
        marginal = 1 / price.efficiency if price.efficiency else None
        return (
            f"Policy(marginal_price={marginal}, tied_share={price.share}, columns={self.columns})"
        )


def rule_in(policy: Policy) -> Rule:
    """What a policy holds, for the package's own use."""
    return policy._rule
