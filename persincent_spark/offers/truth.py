"""The true utilities that a simulation plays against, and the people who have them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.trips import CongestionColumns
from persincent_spark.engines import arrays, memory
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels import draws
from persincent_spark.kernels.hashing import combine, mix
from persincent_spark.kernels.models.base import RandomUtility
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.offers.campaign import Scale
from persincent_spark.offers.columns import PAIR
from persincent_spark.offers.model import model_of
from persincent_spark.offers.setup import CampaignSetup
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.footprint import peak_bytes
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import FILTER, MEASURE
from persincent_spark.tables.model_columns import LOADINGS
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.typed import UNREADABLE

LOSS = "_loss"  # the true utility that she gives up by leaving her default for this alternative
# With turnover she may have left the surveyed default, even for this very alternative.
TRUE_GAIN, IS_OWN_CHOICE = "_true_gain", "_is_own_choice"
HIDDEN = {LOSS: pa.float64(), TRUE_GAIN: pa.float64(), IS_OWN_CHOICE: pa.bool_()}  # from `offer`
UTILITY_STREAM = 1000  # and one more for each replication
TURNOVER_STREAM = 2**32  # and two more for each replication
MODEL_STREAMS = (640, 641)
LEAST_RESPONSE = 0.02  # of a true model, as a multiple of the fit's
MOST_ROWS = 100_000_000  # once records are split into people


@dataclass(frozen=True, kw_only=True)
class Truth:
    """How the true utilities come about."""

    scale: Scale  # of their random terms
    is_drawn: bool  # or else they are the input's
    error: float  # of the model: where utilities are drawn, so is the model that they come from
    turnover: float
    seed: int
    ids: str | None  # the kind of ids that they are drawn from

    def of(self, valid: Frame, replication: int) -> Frame:
        """The valid rows with their true `utility`, and with the columns of `HIDDEN`."""
        own = (*PAIR, "social", "weight", "group", *CongestionColumns.hashed_numbers)
        kept = [f for f in valid.schema if f.name in own or f.name.startswith((FILTER, MEASURE))]
        schema = pa.schema([*kept, ("utility", pa.float64()), *HIDDEN.items()])
        return valid.map(partial(self._rows, replication), schema, by="individual").materialize()

    def _rows(self, replication: int, table: pa.Table) -> pa.Table:
        batch = Batch.of(table).by_name()
        people = batch.people
        model, scale = self._model(batch, replication)
        keys = mix(batch.row_hashes(self.ids))
        chosen = batch.values("chosen")
        default = np.flatnonzero(chosen)
        if self.is_drawn:
            drawn = (
                model.given_choice(chosen, keys, self.seed, UTILITY_STREAM + replication) * scale
            )
            utility = self._rounded(drawn, people, default)
        else:
            utility = batch.values("utility")

        if self.turnover:
            stream = TURNOVER_STREAM + 2 * replication
            is_new = draws.uniform(batch.keys(self.ids), self.seed, stream) < self.turnover
            fresh = model.afresh(keys, self.seed, stream + 1) * scale
            best = people.first(fresh == people.spread(people.max(fresh)))
            utility = np.where(people.spread(is_new), self._rounded(fresh, people, best), utility)
            default = np.where(is_new, best, default)

        social = batch.values("social")
        default_row = people.spread(default)
        columns = {name: batch.table[name] for name in batch.table.column_names}
        columns["utility"] = utility
        columns[LOSS] = utility[default_row] - utility
        columns[TRUE_GAIN] = social - social[default_row]
        columns[IS_OWN_CHOICE] = default_row == np.arange(people.rows)
        return pa.table(columns)

    def _model(self, batch: Batch, replication: int) -> tuple[RandomUtility, Floats]:
        """The true model, and each row's true scale."""
        people = batch.people
        systematic = batch.values("systematic_utility")
        scale = self.scale.by_row(batch.table)
        relative = (systematic - people.spread(people.max(systematic))) / scale
        stated = model_of(batch.table, people, relative)
        if not (self.error and self.is_drawn):
            return stated, scale
        keys = np.arange(len(LOADINGS), dtype=np.uint64) + np.uint64(replication * len(LOADINGS))
        factors = draws.normal(mix(keys), self.seed, MODEL_STREAMS)
        change = np.zeros(people.rows)  # of the log of each row's response
        for name, factor in zip(LOADINGS, factors, strict=True):
            if batch.has(name):
                change += factor * batch.values(name)
        # What all her rows share cannot be in her probabilities, so it is in her scale.
        shared = people.spread(people.sum(np.exp(stated.log_probabilities()) * change))
        response = np.maximum(1 + self.error * factors[0] + shared, LEAST_RESPONSE)
        return model_of(batch.table, people, stated.tilted(change)), scale / response

    def _rounded(self, utility: Floats, people: Segments, best: Ints) -> Floats:
        """As a drawn table has them: with few digits, and each one's `best` row still her best."""
        is_best = people.spread(best) == np.arange(people.rows)
        decimals = draws.decimals_for(self.scale.least)
        return draws.rounded(utility, people.spread(utility[best]), is_best, decimals)


def without_utilities(rows: Rows) -> Rows:
    """The same input, so that its utilities are drawn."""
    unused = ("utility", UNREADABLE + "utility")
    frame = rows.frame.select(name for name in rows.frame.schema.names if name not in unused)
    roles = {role: header for role, header in rows.roles.items() if role != "utility"}
    return replace(rows, frame=frame, roles=roles)


def as_people(setup: CampaignSetup) -> Rows:
    """The valid rows, with each weighted record split into people. They must have no utilities."""
    valid = setup.population.valid
    assert valid is not None
    rows = valid.total([], {"rows": ("sum", col("weight") + 1.0)}).fetch()["rows"][0].as_py()
    fits = valid.engine.distributed or peak_bytes("simulate", rows, 0) < memory.memory_bytes()
    if rows > MOST_ROWS or not fits:
        raise InputError(
            f"{spell('independent_answers', True)} simulates every person, and about {rows:,.0f} "
            "rows are too many. Divide the weights and the budget by one factor"
        )
    place = valid.schema.names.index("individual")
    schema = valid.schema.set(place, pa.field("individual", pa.int64()))
    people = valid.map(partial(_split, setup.campaign.terms.ids), schema).materialize()
    return replace(setup.rows, frame=people)


def _split(ids: str | None, table: pa.Table) -> pa.Table:
    """Each row once for every person. Her id is a hash of the record's, and of her place in it."""
    weight = arrays.to_numpy(table["weight"])
    copies = Segments.from_sizes(np.ceil(weight).astype(np.int64))
    place = np.arange(copies.rows) - copies.spread(copies.starts)
    keys = copies.spread(id_hashes(table["individual"], ids))
    columns = {name: arrays.take(table[name], copies.owner) for name in table.column_names}
    columns["individual"] = mix(combine(keys, place.view(np.uint64))).view(np.int64)
    columns["weight"] = copies.spread(weight / copies.sizes)
    return pa.table(columns)
