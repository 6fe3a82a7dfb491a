"""Which choice model some rows have."""

from collections.abc import Callable, Collection

from persincent_spark.kernels.models.base import Choosers, RandomUtility
from persincent_spark.kernels.models.nested.choosers import NestedChoosers
from persincent_spark.kernels.models.nested.utility import NestedLogit
from persincent_spark.kernels.models.plain import PlainChoosers, PlainLogit
from persincent_spark.kernels.segments import Floats, Segments

Nests = tuple[Floats, Floats]  # each row's nest, as a number from 0, and that nest's coefficient
CHOOSER_COLUMNS = (*PlainChoosers.COLUMNS, *NestedChoosers.COLUMNS)


def random_utility(people: Segments, systematic: Floats, nests: Nests | None) -> RandomUtility:
    """The model of these rows, whose `systematic` utilities are in units of the scale."""
    if nests is None:
        return PlainLogit(people, systematic)
    return NestedLogit(people, systematic, *nests)


def chooser_columns(*, has_nests: bool) -> tuple[str, ...]:
    """The names of what `RandomUtility.columns` gives."""
    return NestedChoosers.COLUMNS if has_nests else PlainChoosers.COLUMNS


def choosers_from(names: Collection[str], block: Callable[[str], Floats]) -> Choosers:
    """From a table with these column `names`, of which `block` gives one as a block."""
    if NestedChoosers.COLUMNS[0] in names:
        return NestedChoosers(*map(block, NestedChoosers.COLUMNS))
    return PlainChoosers(*map(block, PlainChoosers.COLUMNS))
