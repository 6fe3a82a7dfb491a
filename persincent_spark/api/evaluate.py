"""`evaluate`: what a policy really gains."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from persincent_spark.allocation.options import LimitOptions, Problem
from persincent_spark.allocation.summary import KIND as RUN
from persincent_spark.allocation.terms import Terms
from persincent_spark.analysis.evaluation.columns import is_allocation
from persincent_spark.analysis.evaluation.experiment import evaluate_experiment
from persincent_spark.analysis.evaluation.holdout import evaluate_holdout
from persincent_spark.analysis.evaluation.ledgers import (
    doubts_of_ledger,
    joined_to_outcomes,
    reading_of_ledger,
)
from persincent_spark.analysis.evaluation.log import (
    NO_ZEROS,
    evaluate_log,
    is_bare_log,
    rollout_of_exploration,
)
from persincent_spark.analysis.evaluation.options import (
    BootstrapOptions,
    EvaluateArguments,
    ExperimentOptions,
)
from persincent_spark.analysis.evaluation.rollout import Rollout, rollout_of_run
from persincent_spark.analysis.evaluation.spending import doubts_of_spend
from persincent_spark.analysis.evaluation.summary import EvaluationSummary
from persincent_spark.api.evaluation import Evaluation
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.policy import Policy, rule_in
from persincent_spark.api.run import Run, data_of
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.offers.fielded import fielded_campaign
from persincent_spark.offers.figures import KIND as OFFERS
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.options import pick, takes
from persincent_spark.serving.pacing import ledger
from persincent_spark.serving.pacing.log import is_ledger_table, read_log
from persincent_spark.serving.rule import Rule
from persincent_spark.spelling import argument, spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.options import FileOptions, TableOptions, overridden
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.readers.memory import rereadable
from persincent_spark.tables.sources import Workload, engine_for, open_source
from persincent_spark.tables.typed import find_header

# The options that say how to read a table of outcomes.
_OF_OUTCOMES = {"individual", "outcome", "cluster", "paid"} | {
    each.name for each in fields(FileOptions)
}
_OF_LOG = _OF_OUTCOMES | {"period", "propensity", "redemption", "weight", "group"}
_OF_LOG |= {"alternative", "control", "fixed_cost"}
NO_LIMIT = (
    "with predictions beside a log, this measures a new policy with no limit, and not the plan "
    "that made the log. For that plan, leave the predictions out or give its policy"
)


@takes(EvaluateArguments)
def evaluate(
    table: TableLike | Run | Offers,
    budget: float | None = None,
    *,
    outcomes: TableLike | None = None,
    input: TableLike | None = None,
    **keywords: Any,
) -> Evaluation:
    """Measure a policy on a randomised experiment, or a run or a campaign against its hold-out.

    An experiment has costs and predicted benefits as for `solve`, and the columns `assigned` and
    `outcome`. The budget, limits and terms shape the policy that it measures, unless a saved
    `policy` is given. An allocation with propensities, joined to its outcomes, serves too, as
    does a pacer's ledger with `outcomes`.

    Raises:
        InputError: The table or an argument is wrong. The message names the cause.

    >>> import pandas as pd
    >>> trial = pd.DataFrame({"assigned": ["offer", "none"] * 50, "outcome": [3, 1] * 50})
    >>> found = evaluate(trial.assign(cost=1, benefit=5), budget=100).summary
    >>> found.predicted_gain, found.measured_gain
    (500.0, 200.0)
    """
    request = _Request.of(budget, keywords)
    kind = kind_of_result(table, request.running)
    if ledger.is_ledger(table):
        if outcomes is None or input is not None:
            raise InputError(f"a ledger is measured with {spell('outcomes')}, and no other input")
        evaluation = request.on_ledger(ledger.located(table), outcomes)
    elif kind in (RUN, OFFERS):
        if outcomes is None:
            raise InputError(f"to measure it against its hold-out, give {spell('outcomes')}")
        evaluation = request.against_holdout(table, kind, outcomes, input)
    else:
        if outcomes is not None or input is not None:
            raise InputError(
                f"{spell('outcomes')} and {spell('input')} go with a run, a round of offers or "
                "a ledger's path, and this is none of them. An experiment has its outcomes in a "
                "column"
            )
        evaluation = request.on_experiment(table)
    notes = [*evaluation.summary.notes, *doubts_of_spend(evaluation.summary)]
    for note in notes:
        warn(note)
    return Evaluation(replace(evaluation.summary, notes=notes), evaluation._curve, request.running)


@dataclass(frozen=True)
class _Request:
    """The options of `evaluate`, sorted and checked."""

    reading: TableOptions
    given: dict[str, Any]  # those of `reading` that are not the policy's
    running: EngineOptions
    named: ExperimentOptions
    bootstrap: BootstrapOptions
    problem: Problem
    rule: Rule | None

    @classmethod
    def of(cls, budget: float | None, keywords: dict[str, Any]) -> "_Request":
        terms = pick(Terms, keywords | {"seed": None})  # that seed is the bootstrap's
        rule = _rule_of(keywords.get("policy"))
        reading = pick(TableOptions, keywords)
        given = reading.changed()
        if rule is not None:  # the table is read as the policy's run was
            reading = TableOptions(**overridden(rule.options, given))
        return cls(
            rule=rule,
            reading=reading,
            given=given,
            running=pick(EngineOptions, keywords),
            named=pick(ExperimentOptions, keywords),
            bootstrap=pick(BootstrapOptions, keywords),
            problem=pick(Problem, keywords | {"budget": budget, "terms": terms}),
        )

    def on_experiment(self, table: Any) -> Evaluation:
        name = "evaluate" if self.named.paid is None else "evaluate with payments"
        work = Workload(name, self.reading)
        engine = engine_for(table, self.running, *self.problem.paths, work=work)
        with engine, engine.closed_on_error():
            table, notes, reading = rereadable(table), [], self.reading
            if not isinstance(table, tuple):  # of matrices
                source = open_source(table, self.reading, engine)
                if self.rule is not None and is_ledger_table(source):
                    reading = TableOptions(**overridden(reading_of_ledger(self.rule), self.given))
                if is_bare_log(source, reading) or self._asks_of_own_plan(source):
                    return self._on_bare_log(source)
                if is_allocation(source):
                    notes = self._doubts_of_joined_log(source, reading)
            if self.rule is not None:
                self._refuse_beside_policy()
            summary, curve = evaluate_experiment(
                engine, table, reading, self.named, self.problem, self.bootstrap, self.rule
            )
        return Evaluation(replace(summary, notes=notes + summary.notes), curve, self.running)

    def _asks_of_own_plan(self, source: Source) -> bool:
        """A ledger's table has predictions too, which count only if another plan is asked for."""
        return is_ledger_table(source) and not self._given_beyond(_OF_LOG)

    def on_ledger(self, path: str, outcomes: TableLike) -> Evaluation:
        """What the pacer did, unless a policy, a budget or the like asks for another plan."""
        if unused := [
            n for n in (*self.given, *self.named.named_columns()) if n not in _OF_OUTCOMES
        ]:
            raise InputError(f"{spell(unused[0])} is for an experiment: a ledger has its own")
        log = read_log(path)
        is_own_plan = self.rule is None and not self._shaping()
        rows = log.decisions if is_own_plan else log.table
        with engine_for(outcomes, self.running) as engine:
            table, named = joined_to_outcomes(
                log, rows, outcomes, TableOptions(**self.given), self.named, engine
            )
        own = reading_of_ledger(log.rule)
        request = replace(self, reading=TableOptions(**own), given=own, named=named)
        if is_own_plan:
            terms = Terms(fixed_cost=log.rule.terms.get("fixed_cost"))
            problem = replace(self.problem, terms=terms)
            request = replace(request, reading=TableOptions(), problem=problem)
        found = request.on_experiment(table)
        notes = [note for note in found.summary.notes if note != NO_ZEROS]  # no row can be lost
        if named.paid is None:
            notes += doubts_of_ledger(log)
        return Evaluation(replace(found.summary, notes=notes), found._curve, self.running)

    def _doubts_of_joined_log(self, source: Source, reading: TableOptions) -> list[str]:
        if reading.redemption is None and find_header(source, REDEMPTION):
            raise InputError(
                "this log is of offers that cost only when redeemed. Name the chances of all the "
                f"offers with {spell(REDEMPTION)}"
            )
        return [] if self.rule is not None or self._shaping() else [NO_LIMIT]

    def _on_bare_log(self, source: Source) -> Evaluation:
        if unused := self._given_beyond(_OF_LOG):
            raise InputError(
                f"this log has no predicted benefits, so it measures only the plan that made it. "
                f"Leave out {spell(unused[0])}, or join each offer's cost and benefit to it"
            )
        fixed_cost = self.problem.terms.fixed_cost or 0.0
        summary = evaluate_log(source, self.reading, self.named, self.bootstrap, fixed_cost)
        return self._labelled(summary)

    def _refuse_beside_policy(self) -> None:
        shaping = self._shaping()
        if self.named.against is not None:
            shaping.append("against")
        if shaping:
            raise InputError(
                f"a policy has its own prices and terms: give {spell('policy')} or "
                f"{spell(shaping[0])}, not both"
            )

    def against_holdout(
        self, result: Any, kind: object, outcomes: TableLike, table: TableLike | None
    ) -> Evaluation:
        """`table` is the result's input, if that has moved."""
        if unused := self._given_beyond(_OF_OUTCOMES):
            raise InputError(
                f"{spell(unused[0])} is for an experiment: a run or a campaign has its own"
            )
        if kind == RUN:
            with opened_run("evaluate", result, table, self.running) as run:
                data = data_of(run)
                if data.solution.curve.grids.terms.explore:
                    return self._measure(rollout_of_exploration(data), outcomes)
                return self._measure(rollout_of_run(data, table), outcomes)
        with engine_of_offers(result, table, self.running) as engine:
            rollout = fielded_campaign(open_offers(result, engine), engine, table)
            return self._measure(rollout, outcomes)

    def _measure(self, rollout: Rollout, outcomes: TableLike) -> Evaluation:
        summary = evaluate_holdout(rollout, outcomes, self.reading, self.named, self.bootstrap)
        return self._labelled(summary)

    def _labelled(self, summary: EvaluationSummary) -> Evaluation:
        summary = replace(
            summary,
            money_unit=self.problem.money_unit or summary.money_unit,
            welfare_unit=self.problem.welfare_unit or summary.welfare_unit,
        )
        return Evaluation(summary, None, self.running)

    def _shaping(self) -> list[str]:
        """The options that were given to shape a policy."""
        bounds = ["budget", "max_price", *(each.name for each in fields(LimitOptions))]
        given = [name for name in bounds if getattr(self.problem, name) is not None]
        return [*given, *self.problem.terms.given()]

    def _given_beyond(self, used: set[str]) -> list[str]:
        given = [] if self.rule is None else ["policy"]
        given += [*self._shaping(), *self.reading.changed(), *self.named.named_columns()]
        return [name for name in given if name not in used]


def _rule_of(policy: Any) -> Rule | None:
    if policy is None:
        return None
    if isinstance(policy, str | os.PathLike):
        policy = Policy.load(policy)
    if not isinstance(policy, Policy):
        raise InputError(f"{argument('policy')} must be a policy, or the path of one")
    rule = rule_in(policy)
    if rule.has_utilities:
        raise InputError("only the policy of a run on costs and benefits can be measured")
    return rule
