"""The true utilities that a simulation plays against, and what knowing them would gain."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.group_limits import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.solver import solve_limited
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays, memory
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels import draws
from persincent_spark.kernels.hashing import combine, mix
from persincent_spark.kernels.segments import Segments
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.ids import kind_of
from persincent_spark.offers.limits import rules_of
from persincent_spark.offers.play import IS_OWN_CHOICE, LOSS, TRUE_GAIN, Played
from persincent_spark.offers.scales import Scale
from persincent_spark.offers.setup import Setup
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.footprint import peak_bytes
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import FILTER, MEASURE
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows

UTILITY_STREAM = 1000  # and one more for each replication
TURNOVER_STREAM = 2**32  # and two more for each replication
MOST_ROWS = 100_000_000  # once records are split into people
ANSWERS = {LOSS: pa.float64(), TRUE_GAIN: pa.float64(), IS_OWN_CHOICE: pa.bool_()}


@dataclass(frozen=True)
class Truth:
    """How the true utilities come about."""

    scale: Scale  # of their random terms
    is_drawn: bool  # or else they are the input's
    turnover: float
    seed: int
    ids: str | None = None  # the kind of ids that they are drawn from

    def of(self, valid: Frame, replication: int) -> Frame:
        """The valid rows with their true `utility`, and with `ANSWERS`."""
        own = (*PAIR, "social", "weight", "group")
        kept = [f for f in valid.schema if f.name in own or f.name.startswith((FILTER, MEASURE))]
        schema = pa.schema([*kept, ("utility", pa.float64()), *ANSWERS.items()])
        return valid.map(partial(self._rows, replication), schema, by="individual").materialize()

    def _rows(self, number: int, table: pa.Table) -> pa.Table:
        batch = Batch.of(table).by_name()
        table, people, chosen = batch.table, batch.people, batch.values("chosen")
        systematic, own = batch.values("systematic_utility"), self.scale.by_row(table)
        relative = (systematic - people.spread(people.max(systematic))) / own
        keys, decimals = mix(batch.row_hashes(self.ids)), draws.decimals_for(self.scale.least)
        if self.is_drawn:
            noise = draws.gumbel(keys, self.seed, UTILITY_STREAM + number)
            drawn = draws.given_choice(relative, chosen, people, noise) * own
            utility = draws.rounded(drawn, people.spread(drawn[chosen]), chosen, decimals)
        else:
            utility = batch.values("utility")
        default = np.flatnonzero(chosen)
        if self.turnover:
            stream = TURNOVER_STREAM + 2 * number
            is_new = draws.uniform(batch.keys(self.ids), self.seed, stream) < self.turnover
            fresh = (relative + draws.gumbel(keys, self.seed, stream + 1)) * own
            best = people.first(fresh == people.spread(people.max(fresh)))
            is_best = people.spread(best) == np.arange(people.rows)
            fresh = draws.rounded(fresh, people.spread(fresh[best]), is_best, decimals)
            utility = np.where(people.spread(is_new), fresh, utility)
            default = np.where(is_new, best, default)
        social, held = batch.values("social"), people.spread(default)
        columns = {name: table[name] for name in table.column_names} | {"utility": utility}
        columns |= {LOSS: utility[held] - utility, TRUE_GAIN: social - social[held]}
        return pa.table(columns | {IS_OWN_CHOICE: held == np.arange(people.rows)})


def perfect_information(truths: Frame, setup: Setup) -> Played:
    """`solve` on the true utilities. As in the paper, every step is an offer accepted."""
    campaign, settings = setup.campaign, setup.campaign.settings()
    known = truths.select(name for name in truths.schema.names if name not in ANSWERS)
    # Left without a role, `social` does not have its sign questioned a second time.
    names = (n for n in known.schema.names if n in (*PAIR, "utility", "weight", "group"))
    rows = Rows(known, {n: setup.rows.roles.get(n, n) for n in names}, TableOptions())
    terms = Terms.of(settings | {"ids": kind_of(settings, known)})
    instance, rules = Instance.of(rows, terms), rules_of(settings, "limits")
    groups = None
    if given := rules_of(settings, "group_budgets"):
        groups = GroupLimits.of({each.where["group"][0]: (each.min, each.max) for each in given})
        groups = groups.spelt_as(known.schema.field("group").type)
    if rules or groups:
        with quietly():  # the campaign has already warned of these limits
            found = solve_limited(
                instance, campaign.budget, None, rules=rules, groups=groups, exact=None
            )
    else:
        found = solve_greedy(instance, campaign.budget)
    totals = found.totals
    played = totals.spent, totals.steps, totals.steps, totals.welfare_gain
    return Played(*played, totals.spent, totals.people_shifted)


def as_people(setup: Setup) -> Rows:
    """The valid rows, with each weighted record split into people, who have no utilities yet."""
    valid = setup.population.valid
    assert valid is not None
    rows = valid.total([], {"rows": ("sum", col("weight") + 1.0)}).fetch()["rows"][0].as_py()
    fits = valid.engine.distributed or peak_bytes("simulate", rows, 0) < memory.memory_bytes()
    if rows > MOST_ROWS or not fits:
        raise InputError(
            f"{spell('independent_answers', True)} simulates every person, and about {rows:,.0f} "
            "rows are too many. Divide the weights and the budget by one factor"
        )
    valid = valid.select(name for name in valid.schema.names if name != "utility")
    schema = valid.schema.set(
        valid.schema.names.index("individual"), pa.field("individual", "int64")
    )
    roles = {role: header for role, header in setup.rows.roles.items() if role != "utility"}
    people = valid.map(partial(_split, setup.campaign.ids), schema).materialize()
    return replace(setup.rows, frame=people, roles=roles)


def _split(kind: str | None, table: pa.Table) -> pa.Table:
    weight = arrays.to_numpy(table["weight"])
    copies = Segments.from_sizes(np.ceil(weight).astype(np.int64))
    place = np.arange(copies.rows) - copies.spread(copies.starts)
    keys = copies.spread(id_hashes(table["individual"], kind))
    ids = mix(combine(keys, place.view(np.uint64)))
    columns = {name: arrays.take(table[name], copies.owner) for name in table.column_names}
    own = {"individual": ids.view(np.int64), "weight": copies.spread(weight / copies.sizes)}
    return pa.table(columns | own)
