"""Ids that a second table gives as text, in the type that the input has them in."""

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.errors import InputError


def as_ids(text: pa.Array, kind: pa.DataType, table: str) -> pa.Array:
    """Null where the text can be no id of this type. `table` is a plural, for messages."""
    try:
        if kind == pa.binary():  # in hexadecimal, as offers.csv has them
            hexadecimal = pc.if_else(
                pc.match_substring_regex(text, r"^([0-9a-f]{2})+$"), text, None
            )
            decoded = [cell and bytes.fromhex(cell) for cell in hexadecimal.to_pylist()]
            return pc.coalesce(pa.array(decoded, kind), text.cast(kind))
        if not pa.types.is_integer(kind):
            return text.cast(kind)
        # Whole numbers beside blanks come out of pandas as 2.0.
        digits = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"\.0*$", "")
        whole = pc.if_else(pc.match_substring_regex(digits, r"^-?\d{1,19}$"), digits, None)
        wide = whole.cast(pa.decimal128(20, 0))
        half = 2 ** (kind.bit_width - 1)
        ends = pa.array([str(-half), str(half)]).cast(wide.type)
        fits = pc.and_(pc.greater_equal(wide, ends[0]), pc.less(wide, ends[1]))
        return pc.if_else(fits, wide, None).cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{table}' ids are not of the input's type: {error}") from None
