"""A campaign as `evaluate` needs it: who was in it, who was held out, and what was paid."""

from functools import partial
from typing import Any

from persincent_spark.allocation.columns import HOLDOUT
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS
from persincent_spark.analysis.evaluation.rollout import Rollout, no_holdout
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Engine, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import to_digits
from persincent_spark.offers.columns import PERSON, Accounts
from persincent_spark.offers.replay import Replay
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.setup import CampaignSetup
from persincent_spark.spelling import spell


def fielded_campaign(made: Offers, engine: Engine, table: Any) -> Rollout:
    """Everyone is compared, since whom a later round reaches depends on the answers."""
    summary = made.summary
    tables = tables_of(made)
    if "holdout" not in tables:
        raise no_holdout("campaign")
    setup = Replay.of(made, engine, table).setup
    people = _people(setup, tables["holdout"])
    by_group = _by_group(people, tables.get("accepted"), setup.campaign.accounts)
    headcount = summary.individuals
    if "weight" in people.schema.names:
        headcount = people.total([], {"weight": ("sum", "weight")}).fetch()["weight"][0].as_py()
    scenario = summary.scenario or {}
    known = {
        "spent": summary.committed,
        "predicted_gain": summary.committed_gain,
        "people": _repeatable(headcount),
        "budget": summary.budget,
        "individuals": summary.individuals,
        "rejected": summary.rejected,
        "money_unit": scenario.get("money_unit"),
        "welfare_unit": scenario.get("welfare_unit"),
        "input": {"result": None, "fingerprint": summary.input["fingerprint"]},
    }
    notes = []
    if summary.offers:
        notes.append(
            f"the spend and the predicted gain lack the answers to round {summary.round}: "
            f"{spell('close', True)} takes them"
        )
    header = summary.columns["individual"]
    return Rollout(people=people, by_group=by_group, header=header, known=known, notes=notes)


def _repeatable(total: float) -> float:
    """Without the last digits of a sum, which depend on the order of adding."""
    return to_digits(total, 12)


def _people(setup: CampaignSetup, held_out: Frame) -> Frame:
    """A row for each valid individual, with her weight, her group, and whether she is held out."""
    rows = setup.rows.frame
    if setup.population.rejected is not None:
        rows = rows.join(setup.population.rejected.select(PERSON), PERSON, "anti")
        rows = rows.where(~col("individual").is_null())
    own = [name for name in ("individual", "weight", "group") if name in rows.schema.names]
    people = rows.total(own, {"rows": ("count", "individual")})
    ids = rows.select(PERSON).schema
    held_out = held_out.select(PERSON).map(partial(arrays.conform, schema=ids), ids)
    people = people.join(held_out.with_columns({HOLDOUT: lit(True)}), PERSON, "left")
    people = people.with_columns({HOLDOUT: col(HOLDOUT).or_else(False)})
    return people.select([*own, HOLDOUT]).materialize()


def _by_group(
    people: Frame, accepted: Frame | None, accounts: Accounts
) -> dict[Any, tuple[float, float]]:
    """What each group has been paid, and what that is predicted to gain."""
    by_group = {}
    if "group" in people.schema.names:
        groups = people.total(["group"], {"rows": ("count", "individual")}).fetch(MOST_GROUPS + 1)
        by_group = dict.fromkeys(groups["group"].to_pylist(), (0.0, 0.0))
    if accepted is not None and "group" in accepted.schema.names:
        periods = float(accounts.periods)
        amounts: Aggregates = {
            "spent": ("sum", (col("incentive") * periods + accounts.fixed_cost) * col("weight")),
            "gain": ("sum", col("gain") * periods * col("weight")),
        }
        for row in accepted.total(["group"], amounts).fetch(MOST_GROUPS + 1).to_pylist():
            by_group[row["group"]] = _repeatable(row["spent"]), _repeatable(row["gain"])
    return by_group
