"""A campaign as `evaluate` needs it: who was in it, who was held out, and what was paid."""

from functools import partial
from typing import Any

from persincent_spark.allocation.columns import HOLDOUT
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS
from persincent_spark.analysis.evaluation.holdout import Fielded, no_holdout
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Engine
from persincent_spark.engines.expressions import col, lit
from persincent_spark.offers.replay import Replay
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.spelling import spell

_PERSON = ["individual"]


def fielded_campaign(made: Offers, engine: Engine, table: Any) -> Fielded:
    """Everyone is compared, since whom a later round reaches depends on the answers."""
    summary, tables = made.summary, tables_of(made)
    if "holdout" not in tables:
        raise no_holdout("campaign")
    setup = Replay.of(made, engine, table).setup
    rows = setup.rows.frame
    if (rejected := setup.population.rejected) is not None:
        rows = rows.join(rejected.select(_PERSON), _PERSON, "anti").where(
            ~col("individual").is_null()
        )
    own = [name for name in ("individual", "weight", "group") if name in rows.schema.names]
    people, ids = rows.total(own, {"rows": ("count", "individual")}), rows.select(_PERSON).schema
    held = tables["holdout"].select(_PERSON).map(partial(arrays.conform, schema=ids), ids)
    people = people.join(held.with_columns({HOLDOUT: lit(True)}), _PERSON, "left")
    people = people.select({name: name for name in own} | {HOLDOUT: col(HOLDOUT).or_else(False)})
    people = people.materialize()

    by_group = {}
    if "group" in own:
        found = people.total(["group"], {"rows": ("count", "individual")}).fetch(MOST_GROUPS + 1)
        by_group = dict.fromkeys(found["group"].to_pylist(), (0.0, 0.0))
    if (accepted := tables.get("accepted")) and "group" in accepted.schema.names:
        cost = col("incentive") + (summary.settings.get("fixed_cost") or 0.0)
        amounts: Aggregates = {
            "spent": ("sum", cost * col("weight")),
            "gain": ("sum", col("gain") * col("weight")),
        }
        for row in accepted.total(["group"], amounts).fetch(MOST_GROUPS + 1).to_pylist():
            by_group[row["group"]] = float(f"{row['spent']:.12g}"), float(f"{row['gain']:.12g}")
    heads = summary.individuals
    if "weight" in own:
        heads = people.total([], {"weight": ("sum", "weight")}).fetch()["weight"][0].as_py()
    known = {
        "spent": summary.committed,
        "predicted_gain": summary.committed_gain,
        "people": float(f"{heads:.12g}"),
        **{name: getattr(summary, name) for name in ("budget", "individuals", "rejected")},
        **{name: (summary.scenario or {}).get(name) for name in ("money_unit", "welfare_unit")},
        "input": {"result": None, "fingerprint": summary.input["fingerprint"]},
    }
    notes = [
        f"the spend and the predicted gain lack the answers to round {summary.round}: "
        f"{spell('close', True)} takes them"
    ] * bool(summary.offers)
    header = summary.columns["individual"]
    return Fielded(people=people, by_group=by_group, header=header, known=known, notes=notes)
