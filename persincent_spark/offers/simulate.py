"""`simulate`: how much of the perfect-information gain each rule keeps."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np

from persincent_spark.engines.base import Engine
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly, require_count, warn
from persincent_spark.kernels import draws
from persincent_spark.kernels.hashing import mix
from persincent_spark.offers.campaign import ONE_ROUND, check_settings, refuse_rounds
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.limits import read_settings
from persincent_spark.offers.play import Played, Player
from persincent_spark.offers.scales import TRUE_SCALE
from persincent_spark.offers.setup import Setup, read_input
from persincent_spark.offers.simulation import Performance, Simulation
from persincent_spark.offers.truth import ANSWERS, Truth, as_people, perfect_information
from persincent_spark.progress import stage
from persincent_spark.spelling import argument, spell
from persincent_spark.tables.keywords import TableKeywords, shows_keywords
from persincent_spark.tables.mistakes import refuse_mistakes
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.rows import UNREADABLE
from persincent_spark.tables.sources import Workload, engine_for

FIRST_TOTALS = ("spent", "proposed", "accepted", "welfare_gain")
TOTALS = (*FIRST_TOTALS, "honoured_spend", "contacts", "deadweight")


@shows_keywords
def simulate(
    table: TableLike,
    budget: float,
    *,
    scale: float | str | None = None,
    rule: str | Sequence[str] = "menu",
    rounds: int | Sequence[int] = 1,
    overspend_risk: float | None = None,
    min_incentive: float | None = None,
    round_to: float | None = None,
    seed: int = 0,
    replications: int = 1,
    true_scale: float | str | None = None,
    turnover: float | None = None,
    max_contacts: int | None = None,
    contact_cost: float | None = None,
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None,
    group_budgets: TableLike | None = None,
    max_incentive: float | None = None,
    fixed_cost: float | None = None,
    holdout: float | None = None,
    refit: bool | None = None,
    independent_answers: bool | None = None,
    **options: Unpack[TableKeywords],
) -> Simulation:
    """Test offer rules against true utilities, beside a posted rate and perfect information.

    The true utilities are the table's `utility`. Without that column, or with `replications` or
    `true_scale`, they are drawn so that each individual's default is her best.

    Args:
        table, budget, scale, overspend_risk, min_incentive, round_to: As for `offer`.
        max_contacts, contact_cost, limits, group_budgets, max_incentive, fixed_cost: The same.
        holdout, refit, independent_answers: The same.
        rule, rounds: One or several of each. Every rule is run with every number of rounds.
        seed: For the draws, the hold-out, and the order in which acceptances are paid.
        replications: Draw this many times, and give means with 95% intervals.
        true_scale: Draw at this scale, a number or a column's header, while offers assume `scale`.
        turnover: The share of people who have new random terms since the survey.
    """
    table_options, engine_options = split_options(options)
    settings = check_settings(
        budget=budget,
        scale=scale,
        overspend_risk=overspend_risk,
        min_incentive=min_incentive,
        round_to=round_to,
        max_contacts=max_contacts,
        contact_cost=contact_cost,
        max_incentive=max_incentive,
        fixed_cost=fixed_cost,
        holdout=holdout,
        seed=seed if holdout else None,
        refit=refit,
        independent_answers=independent_answers,
    )
    plays = _plays(rule, rounds)
    truth = _Truth(
        require_count("seed", seed, most=draws.LARGEST_SEED),
        require_count("replications", replications, least=1),
        **check_settings(true_scale=true_scale, turnover=turnover),
    )
    if (truth.turnover or 0) > 1:
        raise InputError(f"{argument('turnover')} is a share of at most 1, not {turnover:g}")
    if truth.turnover and ("paper", 1) in plays:
        raise InputError(f"the paper's rule does not take {spell('turnover')}")
    work = Workload("simulate", table_options)
    with (
        engine_for(table, engine_options, limits, group_budgets, work=work) as engine,
        engine.closed_on_error(),
    ):
        settings |= read_settings(limits, group_budgets, settings["budget"], table_options, engine)
        return _simulate_on(engine, table, table_options, settings, plays, truth)


@dataclass(frozen=True)
class _Truth:
    seed: int
    replications: int
    true_scale: float | str | None = None
    turnover: float | None = None


def _plays(rule: Any, rounds: Any) -> list[tuple[str, int]]:
    """Each rule with each number of rounds. Some rules have only one."""
    rules = [each.strip() for each in rule.split(",")] if isinstance(rule, str) else rule
    names, counts = (list(v) if isinstance(v, Sequence) else [v] for v in (rules, rounds))
    plays = [
        check_settings(rule=name or "", rounds=count or 0) for name in names for count in counts
    ]
    if not plays:
        raise InputError("name at least one rule, and one number of rounds")
    if set(names) <= ONE_ROUND.keys():
        refuse_rounds(names[0], max(each["rounds"] for each in plays))
    pairs = ((each["rule"], 1 if each["rule"] in ONE_ROUND else each["rounds"]) for each in plays)
    return list(dict.fromkeys(pairs))


def _simulate_on(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: dict[str, Any],
    plays: list[tuple[str, int]],
    truth: _Truth,
) -> Simulation:
    given = settings | ({TRUE_SCALE: truth.true_scale} if truth.true_scale else {})
    rows = read_input(engine, table, replace(options, keep=()), given, ["utility"])
    splits = bool(settings.get("independent_answers")) and "weight" in rows.roles
    if "utility" in rows.roles and (truth.replications > 1 or truth.true_scale or splits):
        warn(
            f"with {spell('replications')}, {spell('true_scale')} or "
            f"{spell('independent_answers', True)}, utilities are drawn: the input's are not used"
        )
        frame = rows.frame.select(
            n for n in rows.frame.schema.names if n not in ("utility", UNREADABLE + "utility")
        )
        roles = {role: header for role, header in rows.roles.items() if role != "utility"}
        rows = replace(rows, frame=frame, roles=roles)
    setup = surveyed = Setup.of(rows, given, keep_valid=True)
    refuse_mistakes(rows, setup.population.glance, setup.population.signs)
    if splits:
        with quietly():
            setup = Setup.of(as_people(setup), given, keep_valid=True)
    campaign, population, drawn = setup.campaign, setup.population, "utility" not in rows.roles
    assert population.valid is not None
    baseline, every = ("posted", 1), list(dict.fromkeys([*plays, ("posted", 1)]))
    campaigns = (
        campaign.as_posted() if (rule, n) == baseline else replace(campaign, rule=rule, rounds=n)
        for rule, n in every
    )
    players = [Player(replace(setup, campaign=each)) for each in campaigns]
    scale = population.scales.get(TRUE_SCALE, campaign.scale)
    world = Truth(scale, drawn, truth.turnover or 0.0, truth.seed, campaign.ids)
    results: list[list[Played]] = []
    for number in range(truth.replications):
        with stage(f"replication {number + 1} of {truth.replications}"):
            truths = world.of(population.valid, number)
            answers = truths.select([*PAIR, *ANSWERS])
            turns = int(mix(np.array([number], np.uint64))[0]) ^ truth.seed
            played = [player.play(answers, turns) for player in players]
            results.append([perfect_information(truths, setup), *played])
    perfect, *others = zip(*results, strict=True)
    found = {
        play: _performance(*play, runs, perfect, setup)
        for play, runs in zip(every, others, strict=True)
    }
    best = _performance("perfect information", 1, perfect, perfect, setup)
    shown = {k: v for k, v in campaign.settings().items() if k not in ("rule", "rounds")}
    findings = surveyed.population.findings
    return Simulation(
        **{name: getattr(found[plays[0]], name) for name in FIRST_TOTALS},
        perfect_information_gain=best.welfare_gain,
        budget=campaign.budget,
        perfect_information=best,
        rules=[found[play] for play in plays],
        posted=found[baseline],
        individuals=findings.individuals,
        utilities="drawn" if drawn else "given",
        settings=shown | asdict(truth),
        scenario=dict(rows.scenario) or None,
        input={"location": rows.location, "fingerprint": findings.fingerprint},
        engine=engine.name,
    )


def _limits(runs: Sequence[Played], setup: Setup) -> list[dict[str, Any]] | None:
    if not (setup.limits and runs[0].limits):
        return None
    found = []
    for limit, values in zip(
        setup.limits.each, zip(*(r.limits for r in runs), strict=True), strict=True
    ):
        known = [value for value in values if value is not None]
        over = (
            None
            if limit.max is None
            else sum(v > limit.max * (1 + 1e-12) for v in known) / len(runs)
        )
        mean = statistics.fmean(known) if known else None
        found.append(
            {
                "name": limit.name,
                "min": limit.min,
                "max": limit.max,
                "value": mean,
                "over_max": over,
            }
        )
    return found


def _performance(
    rule: str, rounds: int, runs: Sequence[Played], perfect: Sequence[Played], setup: Setup
) -> Performance:
    values = {name: [getattr(each, name) for each in runs] for name in TOTALS}
    means = {name: statistics.mean(each) for name, each in values.items()}
    best = [each.welfare_gain for each in perfect]
    share = means["welfare_gain"] / statistics.mean(best) if any(best) else None
    intervals = None
    if len(runs) > 1:
        from scipy.special import stdtrit

        if share is not None:  # a ratio of means, made linear about its estimate
            pairs = zip(values["welfare_gain"], best, strict=True)
            level = statistics.mean(best)
            values["share"] = [share + (gain - share * most) / level for gain, most in pairs]
        reach = float(stdtrit(len(runs) - 1, 0.975)) / math.sqrt(len(runs))
        spreads = {n: (statistics.fmean(v), reach * statistics.stdev(v)) for n, v in values.items()}
        intervals = {n: (max(mean - by, 0.0), mean + by) for n, (mean, by) in spreads.items()}
    over = [max(each.honoured_spend - setup.campaign.budget, 0.0) for each in runs]
    return Performance(
        rule=rule,
        rounds=rounds,
        **means,
        share=share,
        intervals=intervals,
        overspend_frequency=sum(map(bool, over)) / len(runs),
        largest_overspend=max(over),
        limits=_limits(runs, setup),
    )
