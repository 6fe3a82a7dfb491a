"""What spreadsheets, reporting tools and people call a row of totals, and where they write it."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Bools
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import AMOUNTS, Kind, stage_columns

_MOST_LABEL_COLUMNS = 10  # an export has its labels on the left
# Nobody has such a name.
_TITLES = (
    *("grand total", "grandtotal", "subtotal", "sub total", "total général", "sous total"),
    *("gesamtergebnis", "gesamtsumme", "zwischensumme", "teilergebnis", "total general"),
    *("total geral", "totale complessivo", "subtotale", "eindtotaal", "subtotaal", "totalsumma"),
    *("suma końcowa", "genel toplam", "ara toplam", "общий итог", "総計", "小計", "总计", "小计"),
)
# These may be a name, or part of one.
_SUMS = (
    *("total", "totals", "sum", "totaux", "somme", "summe", "gesamt", "insgesamt", "ergebnis"),
    *("totales", "suma", "soma", "totale", "somma", "totaal", "totalt", "summa", "i alt"),
    *("yhteensä", "razem", "ogółem", "celkem", "spolu", "összesen", "ukupno", "skupaj", "toplam"),
    *("итого", "итог", "всего", "всього", "разом", "σύνολο", "jumlah", "tổng", "รวม", "कुल"),
    *("المجموع", "الإجمالي", "合計", "合计", "集計", "汇总", "總計", "합계", "총계"),
)
# These say something only as a whole cell. A pivot's margin is `All`, and often a mean.
_SUMMARIES = (
    *("all", "overall", "everyone", "result", "ensemble", "tous", "alle", "todos", "tutti"),
    *("average", "avg", "mean", "moyenne", "mittelwert", "durchschnitt", "promedio", "media"),
)


def _words(cells: pa.Array) -> pa.Array:
    """In lower case, with a single space in place of punctuation."""
    text = pc.utf8_lower(cells.fill_null(""))
    return pc.utf8_trim(pc.replace_substring_regex(text, r"[[:punct:]\s\xa0：（）]+", " "), " ")


def _is_in(cells: pa.Array, words: tuple[str, ...]) -> Bools:
    if cells.type != pa.string():
        return np.zeros(len(cells), dtype=bool)
    return arrays.to_numpy(pc.is_in(_words(cells), pa.array(words)))


def is_title(cells: pa.Array) -> Bools:
    """Where a cell is one such as `Grand total`."""
    return _is_in(cells, _TITLES)


def is_sum(cells: pa.Array) -> Bools:
    """Where a cell is just a word for a sum, such as `TOTAL:`."""
    return _is_in(cells, _TITLES + _SUMS)


def is_summary(cells: pa.Array) -> Bools:
    """Where a cell is just a word for a sum or a mean, or one such as `All`."""
    return _is_in(cells, _TITLES + _SUMS + _SUMMARIES)


def is_margin(alternatives: pa.Array) -> Bools:
    """Where an alternative is named as a pivot's column of sums: `Total`, or pandas' `All`."""
    if alternatives.type != pa.string():
        return is_sum(alternatives)
    return is_sum(alternatives) | arrays.to_numpy(pc.equal(alternatives, "All").fill_null(False))


def ends_with_sum(cell: str) -> bool:
    """Whether it is named as Excel's subtotals are, such as `North Total`."""
    return bool(is_sum(pa.array([cell.rpartition(" ")[2]]))[0])


def mentions_sum(cells: pa.Array) -> Bools:
    """Where a cell has a word for a sum, as `North Total` and `Total Fitness Ltd` do."""
    if cells.type != pa.string():
        return np.zeros(len(cells), dtype=bool)
    pattern = rf"(^|[^a-z])({'|'.join(_TITLES + _SUMS)})([^a-z]|$)"
    return arrays.to_numpy(pc.match_substring_regex(_words(cells), pattern))


def find_total_labels(source: Source, layout: ColumnRoles, options: TableOptions) -> dict[str, str]:
    """In a file without ids, the cells that may name a row of totals, by the row's index as text.

    A value that several rows have is a class and no label, unless it is a word such as `Total`.
    """
    not_labels = {layout.single.get(role) for role in (*AMOUNTS, "individual")}
    not_labels.update(source.nested)
    for header_set in layout.header_sets.values():
        not_labels.update(header_set.headers())
    headers = [header for header in source.named if header not in not_labels]
    if not headers:
        return {}
    label_columns: dict[str, tuple[str, Kind]] = {
        str(at): (header, "text") for at, header in enumerate(headers[:_MOST_LABEL_COLUMNS])
    }
    id_column: dict[str, tuple[str, Kind]] = {"id": (layout.single["individual"], "id")}
    table = stage_columns(source, id_column | label_columns, options).fetch()
    ids = table["id"].cast(pa.string()).to_pylist()
    labels: dict[str, str] = {}
    for name in label_columns:
        cells = arrays.whole(table[name])
        texts = cells.to_pylist()
        counts = Counter(texts)
        is_word_for_sum = is_sum(cells)
        for row in np.flatnonzero(is_summary(cells) | mentions_sum(cells)):
            if is_word_for_sum[row] or counts[texts[row]] == 1:
                labels.setdefault(ids[row], texts[row])
    return labels
