"""Checking a round of offers against its input and against the round before it.

The search for prices is not repeated. At the stated prices, every amount and probability follows
from the input, and so do the totals and the risks.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.verification import Verification, failed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.offers.answers import answers_to, gain_so_far, state_after
from persincent_spark.offers.baselines import misstated_baselines
from persincent_spark.offers.claims import missed_limits
from persincent_spark.offers.columns import PAIR, by_pair, individuals_in
from persincent_spark.offers.figures import CampaignLimit
from persincent_spark.offers.history import Answers, History
from persincent_spark.offers.offer import expectations
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.previous import sent_offers
from persincent_spark.offers.queue import queued_round
from persincent_spark.offers.replay import Replay, RoundMismatchError
from persincent_spark.offers.result import (
    OFFERS_FOLDER,
    Offers,
    check_tariff_file,
    open_offers,
    tables_of,
)
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.traffic.planning import (
    gain_at_todays_delays,
    load_model,
    roads_of,
)
from persincent_spark.progress import stage
from persincent_spark.storage.publish import has_folder
from persincent_spark.tables.checks import EXAMPLES, Findings
from persincent_spark.tables.result_folder import held

PRECISION = 1e-6  # NumPy's exponentials differ in their last digits from one machine to the next
NEGLIGIBLE = 1e-11  # a difference between figures that are both near 0
DUE = "due:"  # before a column's name: its values as they are worked out again
# A stored round may lack these.
OPTIONAL_KEYS = ("spend_interval", "gain_interval", "people", "expected_people", "accepted_people")
ASSUMES = "The probabilities and risks assume the model, any stated error, and independent answers."
CONFIRMED = (
    "the input is unchanged, every offer and probability follows from\n"
    "the stated prices, the totals and risks are right, and so is the list to pay."
)


def verify_offers(made: Offers, engine: Engine, table: Any, folder: str | None) -> Verification:
    """Check a round, whose tables are on `engine`. `folder` is where it was opened from."""
    notes = [ASSUMES]
    tables = tables_of(made)
    if repeats := list(_repeats(tables)):  # nothing else can be worked out from such tables
        return failed(repeats, notes)
    with stage("checking the offers against their input"):
        try:
            replay = Replay.of(made, engine, table)
        except RoundMismatchError as fault:
            return failed([str(fault)], notes)
        failures = list(_check_offers(made, replay))
        failures += _check_payments(made.summary, replay, engine, notes)
    if folder is not None:
        failures += OFFERS_FOLDER.check_sheets(engine, folder, held(tables))
        failures += check_tariff_file(made.summary, engine, folder)
    if failures:
        return failed(failures, notes)
    return Verification(True, [], None, missed_limits(made.summary) + notes, CONFIRMED)


def _keys(name: str, table: Frame) -> list[str]:
    """The columns that tell the rows of the table `name` apart."""
    keys = [role for role in PAIR if role in table.schema.names]
    return [*keys, "round"] if name == "accepted" else keys


def _repeats(tables: Mapping[str, Frame]) -> Iterator[str]:
    for name, table in tables.items():
        if name != "rejected":
            counts = table.total(_keys(name, table), {DUE: ("count", "individual")})
            yield from _if_any_row(f"{name}/ repeats a row", counts.where(col(DUE) > 1))


def _check_offers(made: Offers, replay: Replay) -> Iterator[str]:
    """The round's own tables and totals, against those that its prices call for."""
    summary = made.summary
    tables = tables_of(made)
    plan = replay.plan
    population = replay.setup.population
    if "reserve" in tables:
        due = queued_round(plan, replay.setup.rows)
    else:
        due = plan.offers(replay.prices, plan.assess(replay.prices))
    if summary.congestion:
        yield from load_model(plan, roads_of(plan), replay.prices).audit(summary.congestion)
        gain = gain_at_todays_delays(plan, replay.prices, summary.congestion)
        due = replace(due, traffic=replace(summary.congestion, gain_at_todays_delays=gain))
    yield from _differences("offers", tables["offers"], due.offers)
    if due.reserve is not None:
        yield from _differences("reserve", tables["reserve"], due.reserve)
    if population.held_out is not None:
        yield from _differences("holdout", tables["holdout"], population.held_out)

    expected = expectations(replay.setup, plan, due, replay.state)
    if summary.contacts is None:  # a queue has neither, and a stored round may lack both
        del expected["contacts"], expected["expected_later_gain"]
    for name in OPTIONAL_KEYS:
        if getattr(summary, name) is None:
            del expected[name]
    if summary.spend_interval is None:  # such a stored round has only the rate
        del expected["tariff"]
        if summary.limits and expected["limits"]:
            # It gave only an upper bound on a cap's risk, where moves can free room.
            expected["limits"] = list(map(_with_larger_risk, expected["limits"], summary.limits))
    expected["individuals"] = population.findings.individuals
    expected["rejected"] = population.findings.rejected
    yield from _misstated(summary, expected)
    if summary.round == 1:  # later rounds repeat the first one's
        baselines = summary.posted, summary.personal
        yield from misstated_baselines(replay.setup, *baselines, summary.expected_spend)
    if not plan.is_given:
        yield from _check_bounds(plan, due)


def _with_larger_risk(due: CampaignLimit, stated: CampaignLimit) -> CampaignLimit:
    return due if due.risk is None else replace(due, risk=max(due.risk, stated.risk or 0.0))


def _check_bounds(plan: RoundPlan, due: RoundOffers) -> Iterator[str]:
    """The round keeps its budget, its contacts and its caps."""
    slack = 1 + PRECISION
    spend = due.spend
    if due.risk > plan.risk * slack:
        yield f"the round's risk is {due.risk!r}, and it may run only {plan.risk!r}"
    if spend.offers and spend.mean + spend.later > plan.pricer.rules.left * slack:
        yield "the campaign is expected to spend more than is left of its budget"
    max_price = plan.campaign.max_price
    if max_price is not None and due.prices and due.prices.price > max_price * slack:
        yield f"the price is {due.prices.price!r}, and the most is {max_price!r}"
    most = plan.campaign.max_contacts
    if most is not None and spend.contacts > most:
        yield f"{float(spend.contacts):g} people are contacted, and the most is {most}"
    limits = plan.pricer.limits
    if limits is None or not spend.offers:
        return
    for row, cap in limits.caps.items():
        risk = spend.tallies[cap.tally].risk(max(cap.left, 0))
        if risk > cap.risk * slack:
            label = limits.program.rows[row].label
            yield f"{label} runs a risk of {risk!r}, and may run {cap.risk!r}"


def _check_payments(
    summary: OfferSummary, replay: Replay, engine: Engine, notes: list[str]
) -> Iterator[str]:
    """The list to pay, against as much of its origin as is found. What is not goes in `notes`."""
    history = replay.state.history
    if history is None:
        yield from _misstated(summary, {"committed": 0.0, "committed_gain": 0.0, "accepted": 0})
        return
    yield from _misstated(
        summary, {"committed_gain": gain_so_far(replay.state, replay.setup.campaign.accounts)}
    )
    last = _earlier_round(summary, engine)
    if last is None:
        notes.append(
            "The round before it was not found, so the list to pay is checked only against the "
            "summary's totals."
        )
        yield from _check_committed(summary, history.accepted, replay)
        return
    yield from _misstated(
        summary, {"posted": last.summary.posted, "personal": last.summary.personal}
    )
    answers = _answers_on_file(last, summary, replay)
    if answers is not None:
        failures = list(_check_history(last, answers, summary, replay))
        if not failures or _may_be_these(answers, last, history):
            yield from failures
            return
    notes.append(
        "The responses were not found, or that file holds others now, so only their agreement "
        "with the offers is checked."
    )
    yield from _check_history(last, _answers_on_record(last, replay), summary, replay)


def _check_history(
    last: Offers, answers: Answers, summary: OfferSummary, replay: Replay
) -> Iterator[str]:
    """Where the round's history is not what these answers to the last round make it."""
    due = state_after(last, answers, replay.setup)
    assert replay.state.history is not None and due.history is not None
    stored_tables = replay.state.history.tables()
    due_tables = due.history.tables()
    if ("unanswered" in stored_tables) != ("unanswered" in due_tables):
        yield "unanswered/ is not what the responses say"
    for name, stored in stored_tables.items():
        if name in due_tables:
            shared = [each for each in due_tables[name].schema.names if each in stored.schema.names]
            yield from _differences(name, stored.select(shared), due_tables[name].select(shared))

    expected: dict[str, Any] = {
        "committed": float(due.committed),
        "risk_taken": due.risk_taken,
        "scale_factor": due.scale_factor,
    }
    if due.error_left is not None:
        expected["model_error"] = due.error_left
    if summary.rounds:  # a stored round may lack them
        expected["rounds"] = due.outcomes
    yield from _misstated(summary, expected)
    for each in summary.limits or ():
        if not _agrees(each.risk_taken, due.limit_risks.get(each.name, 0.0)):
            yield f"the summary misstates the risk that {each.name} has run"


def _check_committed(summary: OfferSummary, accepted: Frame, replay: Replay) -> Iterator[str]:
    cost = float(replay.plan.campaign.accounts.total_cost(accepted))
    contacts = math.fsum(each.contact_spend for each in summary.rounds)
    yield from _misstated(summary, {"committed": cost + contacts})


def _earlier_round(summary: OfferSummary, engine: Engine) -> Offers | None:
    """None if it was in memory, is gone, or has been replaced by another round."""
    path = summary.input["previous"]
    if path is None or not has_folder(*engine.locate(path)):
        return None
    last = open_offers(path, engine)
    return last if last.summary.round == summary.round - 1 else None


def _answers_on_file(last: Offers, summary: OfferSummary, replay: Replay) -> Answers | None:
    """None if the responses were in memory, are gone, or are no answers to the last round."""
    path = summary.input["responses"]
    if path is None:
        return None
    try:
        return answers_to(last, path, replay.setup)
    except InputError:
        return None


def _may_be_these(answers: Answers, last: Offers, history: History) -> bool:
    """Whether the file can still be the one that was read, and not a later round's of that name.

    Nobody accepts in two rounds, so a later round's file shares no acceptance with this one.
    Only a weighted record can, in part.
    """
    accepted = history.accepted.where(col("round").eq(last.summary.round))
    if last.summary.settings.get("independent_answers") and "weight" in last.summary.columns:
        return False
    return answers.taken.join(accepted.select(PAIR), PAIR, "inner").count() > 0


def _answers_on_record(last: Offers, replay: Replay) -> Answers:
    """The answers to the last round, from what this round says of them."""
    history = replay.state.history
    assert history is not None
    offers = sent_offers(last, replay.setup.rows)
    accepted = history.accepted.where(col("round").eq(last.summary.round))
    taken = offers.join(by_pair(accepted, **{DUE: "weight"}), PAIR, "inner")
    if replay.setup.campaign.independent_answers:
        taken = taken.with_columns({"weight": DUE})
    silent = None if history.unanswered is None else individuals_in(history.unanswered)
    return Answers(offers, taken.select(offers.schema.names), silent)


def _agrees(stated: Any, due: Any) -> bool:
    if isinstance(stated, float | int) and isinstance(due, float | int):
        return math.isclose(stated, due, rel_tol=PRECISION, abs_tol=NEGLIGIBLE)
    if is_dataclass(stated) and is_dataclass(due):
        return _agrees(vars(stated), vars(due))
    if isinstance(stated, list) and isinstance(due, list):
        return len(stated) == len(due) and all(map(_agrees, stated, due))
    if isinstance(stated, dict) and isinstance(due, dict):
        return stated.keys() == due.keys() and all(_agrees(stated[k], due[k]) for k in due)
    return bool(stated == due)


def _misstated(summary: OfferSummary, due: Mapping[str, Any]) -> Iterator[str]:
    """Where the summary's keys are not as due."""
    for name, value in due.items():
        stated = getattr(summary, name)
        is_table = isinstance(value, list) and all(map(is_dataclass, value))
        if is_table and isinstance(stated, list) and len(stated) == len(value):
            for at, (stated_item, due_item) in enumerate(zip(stated, value, strict=True)):
                yield from _misstated_item(f"{name}[{at}]", stated_item, due_item)
        elif is_dataclass(value) and is_dataclass(stated):
            yield from _misstated_item(name, stated, value)
        elif not _agrees(stated, value):
            yield f"the summary gives {name} as {stated!r}, but it is {value!r}"


def _misstated_item(name: str, stated: Any, due: Any) -> Iterator[str]:
    for key, value in vars(due).items():
        given = getattr(stated, key)
        if not _agrees(given, value):
            yield f"the summary gives {name}.{key} as {given!r}, not {value!r}"


def _differences(name: str, stored: Frame, due: Frame) -> Iterator[str]:
    """Where the table `name` is not as due."""
    if set(stored.schema.names) != set(due.schema.names):
        yield f"{name}/ has the columns {', '.join(stored.schema.names)}, not those of the input"
        return
    if stored.schema != due.schema:  # the same input in another format can have other integers
        stored = stored.map(partial(arrays.conform, schema=due.schema), due.schema)
    due = due.materialize()
    keys = _keys(name, due)
    extra = stored.join(due.select(keys), keys, "anti")
    yield from _if_any_row(f"{name}/ has what is not due", extra)
    missing = due.join(stored.select(keys), keys, "anti")
    yield from _if_any_row(f"{name}/ lacks what is due", missing)

    values = [column for column in due.schema.names if column not in keys]
    renamed = {key: key for key in keys} | {DUE + column: column for column in values}
    both = stored.join(due.select(renamed), keys, "inner")
    yield from _described(both.fold(partial(_unequal, name, values), add))


def _described(found: Findings | None) -> Iterator[str]:
    if found is not None and found.faults:
        yield found.describe()


def _if_any_row(problem: str, rows: Frame) -> Iterator[str]:
    """The problem, with the count of these rows and some examples."""
    yield from _described(rows.fold(partial(_findings, problem), add))


def _findings(problem: str, wrong: pa.Table, column: str | None = None) -> Findings:
    """With `column`, the examples show its value beside the one that is due."""
    if not len(wrong):
        return Findings()
    examples = []
    for row in wrong.slice(0, EXAMPLES).to_pylist():
        values = f": {row[column]}, not {row[DUE + column]}" if column else ""
        examples.append((str(row["individual"]), str(row.get("alternative", "any")), values))
    return Findings(faults={problem: (len(wrong), examples)})


def _unequal(name: str, columns: Sequence[str], rows: pa.Table) -> Findings:
    found = Findings()
    for column in columns:
        stored = rows[column]
        due = rows[DUE + column]
        if column == "acceptance_probability":
            is_close = np.isclose(
                arrays.to_numpy(stored), arrays.to_numpy(due), rtol=PRECISION, atol=0
            )
            is_wrong = ~is_close
        else:
            is_wrong = arrays.unequal(stored, due)
        wrong = rows.filter(pa.array(is_wrong))
        found += _findings(f"{column} in {name}/ is not as due", wrong, column)
    return found
