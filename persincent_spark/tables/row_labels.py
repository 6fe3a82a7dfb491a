"""In a file without ids, the cells that may name a row of totals, such as `North Total`."""

from collections import Counter

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.tables import total_words, typed
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import AMOUNTS, ColumnRoles

MOST_COLUMNS = 10  # an export has its labels on the left


def total_labels(source: Source, layout: ColumnRoles, options: TableOptions) -> dict[str, str]:
    """By each such row's id, as text. A value that several rows have is a class, unless `Total`."""
    amounts = {layout.single.get(role) for role in (*AMOUNTS, "individual")}
    amounts = amounts.union(*(each.headers() for each in layout.header_sets.values()))
    headers = [h for h in source.named if h not in amounts and h not in source.nested]
    if not headers:
        return {}
    columns: dict[str, tuple[str, typed.Kind]] = {"id": (layout.single["individual"], "id")}
    columns |= {str(at): (header, "text") for at, header in enumerate(headers[:MOST_COLUMNS])}
    table = typed.stage_columns(source, columns, options).fetch()
    ids, labels = table["id"].cast(pa.string()).to_pylist(), dict[str, str]()
    for name in list(columns)[1:]:
        cells = arrays.whole(table[name])
        texts, is_sum = cells.to_pylist(), total_words.is_sum(cells)
        counts = Counter(texts)
        for at in np.flatnonzero(total_words.is_summary(cells) | total_words.mentions_sum(cells)):
            if is_sum[at] or counts[texts[at]] == 1:
                labels.setdefault(ids[at], texts[at])
    return labels
