"""What spreadsheets, reporting tools and people call a row of totals."""

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Bools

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
        return arrays.to_numpy(pa.repeat(False, len(cells)))
    return arrays.to_numpy(pc.is_in(_words(cells), pa.array(words)))


def is_title(cells: pa.Array) -> Bools:
    """Where a cell is one such as `Grand total`."""
    return _is_in(cells, _TITLES)


def is_sum(cells: pa.Array) -> Bools:
    """Where a cell is just a word for a sum, such as `TOTAL:`."""
    return _is_in(cells, (*_TITLES, *_SUMS))


def is_summary(cells: pa.Array) -> Bools:
    """Where a cell is just a word for a sum or a mean, or one such as `All`."""
    return _is_in(cells, (*_TITLES, *_SUMS, *_SUMMARIES))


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
        return arrays.to_numpy(pa.repeat(False, len(cells)))
    pattern = rf"(^|[^a-z])({'|'.join((*_TITLES, *_SUMS))})([^a-z]|$)"
    return arrays.to_numpy(pc.match_substring_regex(_words(cells), pattern))
