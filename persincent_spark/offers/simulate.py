"""`simulate`: how much of the perfect-information gain each rule keeps."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.engines.base import Engine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly, warn
from persincent_spark.kernels.hashing import mix
from persincent_spark.offers.campaign import (
    FAIR,
    ONE_ROUND,
    TARIFF,
    check_settings,
    refuse_rounds,
    refuse_unfit_for_congestion,
)
from persincent_spark.offers.candidates import TRUE_SCALE
from persincent_spark.offers.files import ReadFiles, read_files
from persincent_spark.offers.options import (
    CampaignFiles,
    CampaignOptions,
    RuleOptions,
    SimulateArguments,
    TruthOptions,
)
from persincent_spark.offers.play import PlayedTotals, Player, perfect_information
from persincent_spark.offers.setup import CampaignSetup, read_input
from persincent_spark.offers.simulation import Performance, Simulation
from persincent_spark.offers.tariffs.options import ELIGIBLE
from persincent_spark.offers.truth import Truth, as_people, without_utilities
from persincent_spark.options import Destination, keywords_for, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.files import is_remote, locate
from persincent_spark.storage.publish import publish_file, to_json
from persincent_spark.tables.mistakes import refuse_mistakes
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import Workload, engine_for

AVERAGED = (
    "spent",
    "proposed",
    "accepted",
    "welfare_gain",
    "honoured_spend",
    "contacts",
    "deadweight",
)
_SIGNED = ("net_benefit", "time_savings")  # can fall below 0, even if no replication did
ENOUGH_FOR_QUANTILES = 39  # the least and the largest of so many are a 95% range
LIMIT_SLACK = 1e-12  # of a maximum: the error of adding floats


class _Play(NamedTuple):
    rule: str
    rounds: int


_BASELINE = _Play(FAIR, 1)
_PERFECT = _Play("perfect information", 1)


@takes(SimulateArguments)
def simulate(
    table: TableLike,
    budget: float,
    *,
    rule: str | Sequence[str] = "menu",
    rounds: int | Sequence[int] = 1,
    **keywords: Any,
) -> Simulation:
    """Test offer rules against true utilities, beside a fair tariff and perfect information.

    The true utilities are the table's `utility`. Without that column, or with `replications` or
    `true_scale`, they are drawn so that each individual's default is her best. If the model's
    error is known, each replication then draws a true model too. `rule` and `rounds`
    may be lists: every rule is run with every number of rounds.
    """
    reading = pick(TableOptions, keywords)
    running = pick(EngineOptions, keywords)
    files = pick(CampaignFiles, keywords)
    truth = pick(TruthOptions, keywords)
    given = keywords_for(CampaignOptions, keywords)
    given["seed"] = truth.seed if given.get("holdout") else None
    settings = check_settings(budget=budget, **given)
    plays = _plays(rule, rounds)
    if files.amounts is not None and _Play(TARIFF, 1) not in plays:
        plays.insert(0, _Play(TARIFF, 1))
    if truth.true_turnover and any(play.rule == "paper" for play in plays):
        raise InputError(f"the paper's rule does not take {spell('true_turnover')}")
    work = Workload("simulate" if files.congestion is None else "simulate with congestion", reading)
    engine = engine_for(table, running, *files.tables, work=work)
    with engine, engine.closed_on_error():
        rules = [play.rule for play in plays]
        read = read_files(files, settings, rules, reading, engine)
        refuse_unfit_for_congestion(read.settings, max(play.rounds for play in plays))
        if TARIFF in rules:
            read.settings.setdefault("eligible", ELIGIBLE[0])
        return _simulate_on(engine, table, reading, read, plays, truth)


def simulate_to(destination: Destination, table: str, **keywords: Any) -> Simulation:
    """`simulate`, and save the result. A file that cannot be written costs no simulation."""
    inputs = [table if is_remote(table) else locate(table)[1]]
    store, path = locate(destination.out)
    with publish_file(store, path, overwrite=destination.overwrite, inputs=inputs) as file:
        result = simulate(table, **keywords)
        file.write(to_json(result.to_dict()).encode() + b"\n")
    return result


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value]


def _plays(rule: Any, rounds: Any) -> list[_Play]:
    """Each rule with each number of rounds. Some rules have only one."""
    rules = [each.strip() for each in rule.split(",")] if isinstance(rule, str) else _as_list(rule)
    asked = []
    for name in rules:
        for count in _as_list(rounds):
            RuleOptions(rule=name or "", rounds=count or 0)  # None is refused too
            asked.append(_Play(name, int(count)))
    if not asked:
        raise InputError("name at least one rule, and one number of rounds")
    if all(play.rule in ONE_ROUND for play in asked):
        refuse_rounds(asked[0].rule, max(play.rounds for play in asked))
    plays = [_Play(play.rule, 1) if play.rule in ONE_ROUND else play for play in asked]
    return list(dict.fromkeys(plays))


def _simulate_on(
    engine: Engine,
    table: TableLike,
    reading: TableOptions,
    files: ReadFiles,
    plays: list[_Play],
    truth: TruthOptions,
) -> Simulation:
    if truth.true_scale:
        files = files._replace(settings=files.settings | {TRUE_SCALE: truth.true_scale})
    settings = files.settings
    rows = read_input(engine, table, replace(reading, keep=()), settings, ["utility"])
    splits_records = bool(settings.get("independent_answers")) and "weight" in rows.roles
    must_draw = truth.replications > 1 or truth.true_scale or splits_records
    if must_draw and "utility" in rows.roles:
        warn(
            f"with {spell('replications')}, {spell('true_scale')} or "
            f"{spell('independent_answers', True)}, utilities are drawn: the input's are not used"
        )
        rows = without_utilities(rows)
    setup = CampaignSetup.of(rows, files, keep_valid=True)
    refuse_mistakes(rows, setup.population.glance, setup.population.signs)
    findings = setup.population.findings
    if splits_records:
        with quietly():
            setup = CampaignSetup.of(as_people(setup), files, keep_valid=True)

    runs = _replicate(setup, [*plays, _BASELINE], truth)
    found = {play: _performance(play, runs[play], runs[_PERFECT], setup) for play in runs}
    shown = setup.campaign.settings()
    del shown["rule"], shown["rounds"]
    first = found[plays[0]]
    return Simulation(
        proposed=first.proposed,
        accepted=first.accepted,
        spent=first.spent,
        welfare_gain=first.welfare_gain,
        spend_interval=first.spend_interval,
        gain_interval=first.gain_interval,
        deadweight=first.deadweight,
        model_error=setup.model_error,
        perfect_information_gain=found[_PERFECT].welfare_gain,
        budget=settings["budget"],
        perfect_information=found[_PERFECT],
        rules=[found[play] for play in plays],
        posted=found[_BASELINE],
        individuals=findings.individuals,
        utilities="given" if "utility" in rows.roles else "drawn",
        settings={"turnover": None} | shown | asdict(truth),
        scenario=dict(rows.scenario) or None,
        input={"location": rows.location, "fingerprint": findings.fingerprint},
        engine=engine.name,
    )


def _true_turnover(setup: CampaignSetup, options: TruthOptions) -> float:
    if options.true_turnover is None:
        return setup.campaign.turnover or 0.0
    return options.true_turnover


def _player(setup: CampaignSetup, play: _Play) -> Player:
    if play == _BASELINE:
        campaign = setup.campaign.as_fair_tariff()
    else:
        campaign = replace(setup.campaign, rule=play.rule, rounds=play.rounds)
    return Player(replace(setup, campaign=campaign))


def _replicate(
    setup: CampaignSetup, plays: Sequence[_Play], options: TruthOptions
) -> dict[_Play, list[PlayedTotals]]:
    """The totals of each play, and of perfect information, in each replication."""
    players = {play: _player(setup, play) for play in plays}
    truth = Truth(
        scale=setup.population.scales.get(TRUE_SCALE, setup.campaign.scale),
        is_drawn="utility" not in setup.rows.roles,
        error=0.0 if options.true_scale else setup.model_error or 0.0,
        turnover=_true_turnover(setup, options),
        seed=options.seed,
        ids=setup.campaign.terms.ids,
    )
    assert setup.population.valid is not None
    runs: dict[_Play, list[PlayedTotals]] = {play: [] for play in (_PERFECT, *players)}
    for replication in range(options.replications):
        with stage(f"replication {replication + 1} of {options.replications}"):
            truths = truth.of(setup.population.valid, replication)
            seed_of_turns = int(mix(np.array([replication], np.uint64))[0]) ^ options.seed
            for play, player in players.items():
                runs[play].append(player.play(truths, seed_of_turns))
            runs[_PERFECT].append(perfect_information(truths, setup))
    return runs


def _performance(
    play: _Play, runs: Sequence[PlayedTotals], perfect: Sequence[PlayedTotals], setup: CampaignSetup
) -> Performance:
    values = {name: [getattr(each, name) for each in runs] for name in AVERAGED}
    means = {name: statistics.mean(each) for name, each in values.items()}
    best_gains = [each.welfare_gain for each in perfect]
    share = None
    if any(best_gains):
        mean_best = statistics.mean(best_gains)
        share = means["welfare_gain"] / mean_best
        # For its interval: a ratio of means, made linear about its estimate.
        pairs = zip(values["welfare_gain"], best_gains, strict=True)
        values["share"] = [share + (gain - share * best) / mean_best for gain, best in pairs]
    intervals = None
    if len(runs) > 1:
        intervals = {name: _interval(each) for name, each in values.items()}
    budget = setup.campaign.budget or 0.0
    overspends = [max(each.honoured_spend - budget, 0.0) for each in runs]
    spends = _range(values["honoured_spend"])
    if spends and play == _PERFECT:  # it knows who accepts, and never passes the budget
        spends = spends[0], min(spends[1], budget)
    return Performance(
        rule="posted" if play == _BASELINE and not setup.limits else play.rule,
        rounds=play.rounds,
        **means,
        share=share,
        intervals=intervals,
        spend_interval=spends,
        gain_interval=_range(values["welfare_gain"]),
        overspend_frequency=sum(over > 0 for over in overspends) / len(runs),
        largest_overspend=max(overspends),
        limits=_limits(runs, setup),
        appraisal=None if play == _PERFECT else _appraisal(runs, setup),
    )


def _appraisal(runs: Sequence[PlayedTotals], setup: CampaignSetup) -> Appraisal | None:
    """Of the mean totals, with the ranges of a single campaign."""
    value = setup.campaign.value_of_welfare
    if value is None:
        return None

    def of(some: Sequence[PlayedTotals]) -> Appraisal:
        spend, gain, surplus, time, deadweight = (
            statistics.fmean(getattr(each, name) for each in some)
            for name in ("spent", "welfare_gain", "surplus", "time_savings", "deadweight")
        )
        time_savings = time if setup.network else None
        found = Appraisal.of(
            value, spend=spend, gain=gain, surplus=surplus, time_savings=time_savings
        )
        return replace(found, deadweight=deadweight)

    singly = [vars(of([run])) for run in runs]
    intervals = {}
    for name in singly[0].keys() - {"intervals"}:
        values = [each[name] for each in singly]
        if None not in values and (ends := _range(values, is_signed=name in _SIGNED)):
            intervals[name] = list(ends)
    return replace(of(runs), intervals=dict(sorted(intervals.items())))


def _interval(values: Sequence[float]) -> tuple[float, float]:
    """Student's 95% interval for their mean, which is not negative unless one of them is."""
    from scipy.special import stdtrit

    factor = float(stdtrit(len(values) - 1, 0.975)) / math.sqrt(len(values))
    mean = statistics.fmean(values)
    return _around(mean, factor * statistics.stdev(values), values)


def _around(mean: float, reach: float, values: Sequence[float]) -> tuple[float, float]:
    return mean - reach if min(values) < 0 else max(mean - reach, 0.0), mean + reach


def _range(values: Sequence[float], *, is_signed: bool = False) -> tuple[float, float] | None:
    """In which one more campaign would fall, 95% of the time. From few, they count as normal."""
    if len(values) < 2:
        return None
    if len(values) >= ENOUGH_FOR_QUANTILES:
        low, high = np.quantile(values, [0.025, 0.975], method="weibull")
        return float(low), float(high)
    mean = statistics.fmean(values)
    reach = (_interval(values)[1] - mean) * math.sqrt(len(values) + 1)
    if is_signed:
        return mean - reach, mean + reach
    return _around(mean, reach, values)


def _limits(runs: Sequence[PlayedTotals], setup: CampaignSetup) -> list[dict[str, Any]] | None:
    """Each limit's mean value, and the share of the runs that ended over its maximum."""
    if setup.limits is None or not runs[0].limits:
        return None
    found = []
    for at, limit in enumerate(setup.limits.each):
        values = [value for run in runs if (value := run.limits[at]) is not None]
        over_max = None
        if limit.max is not None:
            over_max = sum(value > limit.max * (1 + LIMIT_SLACK) for value in values) / len(runs)
        found.append(
            {
                "name": limit.name,
                "min": limit.min,
                "max": limit.max,
                "value": statistics.fmean(values) if values else None,
                "over_max": over_max,
            }
        )
    return found
