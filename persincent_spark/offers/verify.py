"""Checking a round of offers against its input and against the round before it.

The search for prices is not repeated. At the stated prices, every amount and probability follows
from the input, and so do the totals and the risks.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.verification import Sheet, Verification, check_sheets, failed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools
from persincent_spark.offers.answers import answers_to, sent_offers, state_after
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.history import Answers, History, total_cost, total_gain
from persincent_spark.offers.offer import expectations
from persincent_spark.offers.priced import Round
from persincent_spark.offers.pricer import Prices
from persincent_spark.offers.queue import queued_round
from persincent_spark.offers.replay import Mismatch, Replay
from persincent_spark.offers.result import Offers, open_offers, sheets, tables_of
from persincent_spark.offers.setup import Setup, State
from persincent_spark.offers.summary import OfferSummary, PostedRate, missed_limits
from persincent_spark.progress import stage
from persincent_spark.storage.publish import has_folder
from persincent_spark.tables.checks import EXAMPLES, Findings

PRECISION = 1e-6  # NumPy's exponentials differ in their last digits from one machine to the next
DUE = "due:"
ASSUMES = "The probabilities and risks assume the model, the scale and independent answers."
CONFIRMED = (
    "the input is unchanged, every offer and probability follows from\n"
    "the stated prices, the totals and risks are right, and so is the list to pay."
)


def verify_offers(made: Offers, engine: Engine, table: Any, folder: str | None) -> Verification:
    """Check a round, whose tables are on `engine`. `folder` is where it was opened from."""
    notes, tables = [ASSUMES], tables_of(made)
    if repeats := [*_repeats(tables)]:  # nothing else can be worked out from such tables
        return failed(repeats, notes)
    with stage("checking the offers against their input"):
        try:
            replay = Replay.of(made, engine, table)
        except Mismatch as fault:
            return failed([str(fault)], notes)
        failures = [*_offers(made, replay), *_payments(made, replay, engine, notes)]
    if folder is not None:
        due = {
            f"{name}.csv": Sheet(tables[name], order, f"{name}/")
            for name, order in sheets(tables).items()
            if name in tables
        }
        failures += check_sheets(*engine.locate(folder), due)
    if failures:
        return failed(failures, notes)
    return Verification(True, [], None, [*missed_limits(made.summary), *notes], CONFIRMED)


def _keys(name: str, table: Frame) -> list[str]:
    """The columns that tell the rows of the table `name` apart."""
    keys = [role for role in PAIR if role in table.schema.names]
    return [*keys, "round"] if name == "accepted" else keys


def _repeats(tables: Mapping[str, Frame]) -> Iterator[str]:
    for name, table in tables.items():
        if name != "rejected":
            times = table.total(_keys(name, table), {DUE: ("count", "individual")})
            problem = partial(_all_of, f"{name}/ repeats a row")
            found = times.where(col(DUE) > 1).fold(problem, add)
            if found and found.faults:
                yield found.describe()


def _offers(made: Offers, replay: Replay) -> Iterator[str]:
    summary, tables, plan = made.summary, tables_of(made), replay.plan
    if "reserve" in tables:
        due = queued_round(plan.candidates, plan.campaign, replay.setup.rows)
    else:
        spend = plan.assess(replay.prices)
        risk = spend.risk(plan.pricer.terms.left)
        due = Round(plan.offers(replay.prices), spend, risk, replay.prices)
    others = {"reserve": due.reserve, "holdout": replay.setup.population.held_out}
    for name, table in {"offers": due.offers, **others}.items():
        if table is not None:
            yield from _differences(name, tables[name], table)
    expected = expectations(plan, due, replay.state)
    if summary.contacts is None:  # a folder may lack these keys
        del expected["contacts"], expected["expected_later_gain"]
    findings = replay.setup.population.findings
    expected |= {"individuals": findings.individuals, "rejected": findings.rejected}
    yield from _misstated(summary, expected)
    if summary.round == 1 and summary.posted:  # later rounds repeat the first one's
        yield from _posted_rate(summary.posted, replay.setup)

    slack, terms = 1 + PRECISION, plan.pricer.terms
    if due.risk > plan.risk * slack:
        yield f"the round's risk is {due.risk!r}, and it may run only {plan.risk!r}"
    if due.spend.offers and due.spend.mean + due.spend.later > terms.left * slack:
        yield "the campaign is expected to spend more than is left of its budget"
    if (most := plan.campaign.max_contacts) is not None and due.spend.contacts > most:
        yield f"{float(due.spend.contacts):g} people are contacted, and the most is {most}"
    limits = plan.pricer.limits
    for row, (tally, left, risk) in limits.caps.items() if limits and due.spend.offers else ():
        if (run := due.spend.tallies[tally].risk(max(left, 0))) > risk * slack and limits:
            yield f"{limits.program.rows[row].label} runs a risk of {run!r}, and may run {risk!r}"


def _posted_rate(stated: PostedRate, setup: Setup) -> Iterator[str]:
    plan = replace(setup, campaign=setup.campaign.as_posted()).plan(State())
    spend = plan.assess(Prices(stated.rate))
    due = {
        "expected_spend": float(spend.mean * setup.campaign.grid.unit),
        "expected_gain": float(spend.gain),
    }
    for name, value in due.items():
        if not _agrees(given := getattr(stated, name), value):
            yield f"the summary gives posted.{name} as {given!r}, but at its rate it is {value!r}"


def _payments(made: Offers, replay: Replay, engine: Engine, notes: list[str]) -> Iterator[str]:
    summary, history = made.summary, replay.state.history
    if history is None:
        yield from _misstated(summary, {"committed": 0.0, "committed_gain": 0.0, "accepted": 0})
        return
    yield from _misstated(summary, {"committed_gain": total_gain(history.accepted)})
    last = _earlier_round(summary, engine)
    if last is None:
        notes.append(
            "The round before it was not found, so the list to pay is checked only against the "
            "summary's totals."
        )
        yield from _totals_alone(summary, history.accepted, replay)
        return
    yield from _misstated(summary, {"posted": last.summary.posted})
    answers = _answers_on_file(last, summary, replay)
    if answers is not None:
        failures = [*_history(last, answers, summary, replay)]
        if not failures or _may_be_these(answers, last, history):
            yield from failures
            return
    notes.append(
        "The responses were not found, or that file holds others now, so only their agreement "
        "with the offers is checked."
    )
    yield from _history(last, _answers_on_record(last, replay), summary, replay)


def _history(
    last: Offers, answers: Answers, summary: OfferSummary, replay: Replay
) -> Iterator[str]:
    """Where the round's history is not what these answers to the last round make it."""
    history, setup = replay.state.history, replay.setup
    assert history is not None
    due = state_after(last, answers, setup)
    assert due.history is not None
    stored, tables = history.tables(), due.history.tables()
    if "unanswered" in stored.keys() ^ tables.keys():
        yield "unanswered/ is not what the responses say"
    for name in (name for name in stored if name in tables):
        shared = [n for n in tables[name].schema.names if n in stored[name].schema.names]
        yield from _differences(name, stored[name].select(shared), tables[name].select(shared))
    names = "risk_taken", "scale_factor"
    values = {"committed": float(due.committed), **{name: getattr(due, name) for name in names}}
    yield from _misstated(summary, values | ({"rounds": due.outcomes} if summary.rounds else {}))
    for each in summary.limits or ():
        if not _agrees(each.risk_taken, due.limit_risks.get(each.name, 0.0)):
            yield f"the summary misstates the risk that {each.name} has run"


def _totals_alone(summary: OfferSummary, accepted: Frame, replay: Replay) -> Iterator[str]:
    campaign = replay.plan.campaign
    cost = float(total_cost(accepted, campaign.grid, campaign.fixed_cost) * campaign.grid.unit)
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
    offers = sent_offers(last, replay.setup.rows)[0]
    accepted = history.accepted.where(col("round").eq(last.summary.round))
    taken = offers.join(accepted.select({**{n: n for n in PAIR}, DUE: "weight"}), PAIR, "inner")
    if replay.setup.campaign.independent_answers:
        taken = taken.with_columns({"weight": DUE})
    silent = None
    if history.unanswered is not None:
        ids = history.unanswered.total(["individual"], {DUE: ("count", "incentive")})
        silent = ids.select(["individual"])
    return Answers(offers, taken.select(offers.schema.names), silent)


def _agrees(stated: Any, due: Any) -> bool:
    if isinstance(stated, float | int) and isinstance(due, float | int):
        return math.isclose(stated, due, rel_tol=PRECISION, abs_tol=1e-11)
    if isinstance(stated, list) and isinstance(due, list):
        return len(stated) == len(due) and all(map(_agrees, stated, due))
    if isinstance(stated, dict) and isinstance(due, dict):
        return stated.keys() == due.keys() and all(_agrees(stated[k], due[k]) for k in due)
    return bool(stated == due)


def _misstated(summary: OfferSummary, due: Mapping[str, Any]) -> Iterator[str]:
    for name, value in due.items():
        stated = getattr(summary, name)
        if isinstance(stated, list) and isinstance(value, list) and len(stated) == len(value):
            for at, (one, other) in enumerate(zip(stated, value, strict=True)):
                for key, true in asdict(other).items():
                    if not _agrees(given := getattr(one, key), true):
                        yield f"the summary gives {name}[{at}].{key} as {given!r}, not {true!r}"
        elif not _agrees(stated, value):
            yield f"the summary gives {name} as {stated!r}, but it is {value!r}"


def _differences(name: str, stored: Frame, due: Frame) -> Iterator[str]:
    """Where the table `name` is not as due."""
    if set(stored.schema.names) != set(due.schema.names):
        yield f"{name}/ has the columns {', '.join(stored.schema.names)}, not those of the input"
        return
    if stored.schema != due.schema:  # the same input in another format can have other integers
        stored = stored.map(partial(arrays.conform, schema=due.schema), due.schema)
    keys = _keys(name, due)
    due, values = due.materialize(), [n for n in due.schema.names if n not in keys]
    wrong = {
        f"{name}/ has what is not due": stored.join(due.select(keys), keys, "anti"),
        f"{name}/ lacks what is due": due.join(stored.select(keys), keys, "anti"),
    }
    found = [rows.fold(partial(_all_of, problem), add) for problem, rows in wrong.items()]
    both = stored.join(
        due.select({k: k for k in keys} | {DUE + n: n for n in values}), keys, "inner"
    )
    found.append(both.fold(partial(_unequal, name, values), add))
    yield from (each.describe() for each in found if each and each.faults)


def _findings(problem: str, rows: pa.Table, wrong: Bools, column: str | None = None) -> Findings:
    first = rows.filter(pa.array(wrong)).slice(0, EXAMPLES).to_pylist()
    shown = [
        (
            str(row["individual"]),
            str(row.get("alternative", "any")),
            f": {row[column]}, not {row[DUE + column]}" if column else "",
        )
        for row in first
    ]
    return Findings(faults={problem: (int(wrong.sum()), shown)} if first else {})


def _all_of(problem: str, rows: pa.Table) -> Findings:
    return _findings(problem, rows, np.ones(len(rows), dtype=bool))


def _unequal(name: str, columns: Sequence[str], rows: pa.Table) -> Findings:
    found = Findings()
    for column in columns:
        wrong = arrays.unequal(rows[column], rows[DUE + column])
        if column == "acceptance_probability":
            given, due = (arrays.to_numpy(rows[each]) for each in (column, DUE + column))
            wrong = ~np.isclose(given, due, rtol=PRECISION, atol=0)
        found += _findings(f"{column} in {name}/ is not as due", rows, wrong, column)
    return found
