"""`simulate`: how much of the perfect-information gain each rule keeps."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, require_count, warn
from persincent_spark.kernels import draws
from persincent_spark.kernels.hashing import mix
from persincent_spark.offers.campaign import Campaign, check_settings
from persincent_spark.offers.candidates import NEED, PAIR, find_candidates
from persincent_spark.offers.play import LOSS, Played, Player
from persincent_spark.offers.scales import SCALE, TRUE_SCALE, Scale, columns_to_read
from persincent_spark.offers.simulation import Performance, Simulation
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.keywords import TableKeywords, shows_keywords
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.rows import Rows, read_rows
from persincent_spark.tables.sources import Workload, engine_for

UTILITY_STREAM = 1000  # and one more for each replication
TOTALS = tuple(each.name for each in fields(Played))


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
    **options: Unpack[TableKeywords],
) -> Simulation:
    """Test offer rules against true utilities, never spending more than `budget`.

    The true utilities are the table's `utility`. Without that column, or with `replications` or
    `true_scale`, they are drawn so that each individual's default is her best.

    Args:
        table, budget, scale, overspend_risk, min_incentive, round_to: As for `offer`.
        rule, rounds: One or several of each. Every rule is run with every number of rounds.
        seed: For the draws, and for the order in which acceptances are paid.
        replications: Draw this many times, and give means with 95% intervals.
        true_scale: Draw at this scale, a number or a column's header, while offers assume `scale`.
    """
    table_options, engine_options = split_options(options)
    settings = check_settings(
        budget=budget,
        scale=scale,
        overspend_risk=overspend_risk,
        min_incentive=min_incentive,
        round_to=round_to,
    )
    plays = _plays(rule, rounds)
    truth = _Truth(
        require_count("seed", seed, most=draws.LARGEST_SEED),
        require_count("replications", replications, least=1),
        **check_settings(true_scale=true_scale),
    )
    work = Workload("simulate", table_options)
    with engine_for(table, engine_options, work=work) as engine, engine.closed_on_error():
        return _simulate_on(engine, table, table_options, settings, plays, truth)


@dataclass(frozen=True)
class _Truth:
    seed: int
    replications: int
    true_scale: float | str | None = None


def _plays(rule: Any, rounds: Any) -> list[tuple[str, int]]:
    """Each rule with each number of rounds. The paper's has only one."""
    rules = [each.strip() for each in rule.split(",")] if isinstance(rule, str) else rule
    names, counts = (list(v) if isinstance(v, Sequence) else [v] for v in (rules, rounds))
    plays = [
        check_settings(rule=name or "", rounds=count or 0) for name in names for count in counts
    ]
    if not plays:
        raise InputError("name at least one rule, and one number of rounds")
    if set(names) == {"paper"} and set(counts) != {1}:
        raise InputError("the paper's rule does not learn from refusals, so it has one round")
    pairs = ((each["rule"], 1 if each["rule"] == "paper" else each["rounds"]) for each in plays)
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
    with stage("reading the input"):
        options, scales = replace(options, keep=()), columns_to_read(given)
        rows = read_rows(table, options, engine, need=NEED, optional=["utility"], scales=scales)
    if "utility" in rows.roles and (truth.replications > 1 or truth.true_scale):
        warn(
            f"with {spell('replications')} or {spell('true_scale')}, utilities are drawn: the "
            "input's are not used"
        )
        frame = rows.frame.select(
            n for n in rows.frame.schema.names if n.split(":")[-1] != "utility"
        )
        roles = {role: header for role, header in rows.roles.items() if role != "utility"}
        rows = replace(rows, frame=frame, roles=roles)
    population, drawn = find_candidates(rows, given, keep_valid=True), "utility" not in rows.roles
    campaign = Campaign.of(settings, population.scales[SCALE])
    assert population.valid is not None
    players = [Player(replace(campaign, rule=r, rounds=n), population, rows) for r, n in plays]

    results: list[list[Played]] = []
    for number in range(truth.replications):
        with stage(f"replication {number + 1} of {truth.replications}"):
            scale = population.scales.get(TRUE_SCALE, campaign.scale) if drawn else None
            truths = _true_utilities(population.valid, scale, truth.seed, number)
            losses = truths.select([*PAIR, LOSS])
            turns = int(mix(np.array([number], np.uint64))[0]) ^ truth.seed
            played = [player.play(losses, turns) for player in players]
            results.append([_perfect(truths, campaign, rows), *played])
    perfect, *others = zip(*results, strict=True)
    rules = [_performance(*play, runs, perfect) for play, runs in zip(plays, others, strict=True)]
    best = _performance("perfect information", 1, perfect, perfect)
    shown = {k: v for k, v in campaign.settings().items() if k not in ("rule", "rounds")}
    return Simulation(
        **{name: getattr(rules[0], name) for name in TOTALS},
        perfect_information_gain=best.welfare_gain,
        budget=campaign.budget,
        perfect_information=best,
        rules=rules,
        individuals=population.findings.individuals,
        utilities="drawn" if drawn else "given",
        settings=shown | asdict(truth),
        scenario=dict(rows.scenario) or None,
        input={"location": rows.location, "fingerprint": population.findings.fingerprint},
        engine=engine.name,
    )


def _with_truth(scale: Scale | None, seed: int, number: int, table: pa.Table) -> pa.Table:
    """Add `LOSS`, and first a drawn `utility` if there is a `scale` to draw at."""
    batch = Batch.of(table).by_name()
    table, people, chosen = batch.table, batch.people, batch.values("chosen")
    if scale is not None:
        noise = draws.gumbel(mix(batch.row_hashes()), seed, UTILITY_STREAM + number)
        systematic, own = batch.values("systematic_utility"), scale.by_row(table)
        relative = (systematic - people.spread(people.max(systematic))) / own
        drawn = draws.given_choice(relative, chosen, people, noise) * own
        decimals = draws.decimals_for(scale.least)
        utility = draws.rounded(drawn, people.spread(drawn[chosen]), chosen, decimals)
        table = table.append_column("utility", pa.array(utility))
    utility = arrays.to_numpy(table["utility"])
    return table.append_column(LOSS, pa.array(people.spread(utility[chosen]) - utility))


def _true_utilities(valid: Frame, scale: Scale | None, seed: int, number: int) -> Frame:
    kept = [f for f in valid.schema if f.name in (*PAIR, "social", "weight")]
    schema = pa.schema([*kept, ("utility", pa.float64()), (LOSS, pa.float64())])
    return valid.map(
        partial(_with_truth, scale, seed, number), schema, by="individual"
    ).materialize()


def _perfect(truths: Frame, campaign: Campaign, rows: Rows) -> Played:
    """The main job on the true utilities. As in the paper, every step is an offer accepted."""
    known = truths.select(name for name in truths.schema.names if name != LOSS)
    # Left without a role, `social` does not have its sign questioned a second time.
    roles = {name: rows.roles.get(name, name) for name in known.schema.names if name != "social"}
    instance = Instance.of(Rows(known, roles, TableOptions()), Terms(campaign.round_to))
    found = solve_greedy(instance, campaign.budget).totals
    return Played(found.spent, found.steps, found.steps, found.welfare_gain)


def _performance(
    rule: str, rounds: int, runs: Sequence[Played], perfect: Sequence[Played]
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
    return Performance(rule=rule, rounds=rounds, **means, share=share, intervals=intervals)
