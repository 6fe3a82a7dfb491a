"""Spark's pages of stack trace, turned into one sentence that names the cause."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException

from persincent_spark.engines.spark import carried_errors
from persincent_spark.errors import InputError, OutageError, RunError, keeping_interrupts
from persincent_spark.spelling import spell
from persincent_spark.storage.failures import is_final, tells_of_outage

try:
    from py4j.protocol import Py4JError
except ImportError:  # pyspark-client has no JVM to talk to
    Py4JError = PySparkException

_SET_PYTHON = "set PYSPARK_PYTHON to a Python of the driver's minor version"
_USER_CAUSES = {
    r"worker has different version:? \(?([\d., ]*\d)\)? than that in driver:? ([\d.]*\d)": (
        "the workers run Python {0} but the driver runs {1}: " + _SET_PYTHON
    ),
    r'Cannot run program "([^"]+)"': "the workers cannot start the Python {0}: " + _SET_PYTHON,
    r"No module named '((?:pandas|pyarrow|numpy|pyspark))'": (
        "the workers' Python lacks {0}: install it there, or " + _SET_PYTHON + " that has it"
    ),
    r"\[UNSUPPORTED_PACKAGE_VERSION\] ([^\n]*)": "PySpark needs a newer library: {0}",
    r"DirectByteBuffer.<init>.* not available": "Java is too new for this Spark: use Java 17",
    r"(\S+) is not a Parquet file": "{0} cannot be read as Parquet; is it truncated?",
    r"(?s)^(?=.*?(?:Unexpected end of input stream|not a gzip))(?:.*?reading file (\S+?)\.? )?": (
        "a gzipped file is truncated or damaged {0}"
    ),
    r"\[CANNOT_MERGE_INCOMPATIBLE_DATA_TYPE\] [^\"]*(\S+) and (\S+?)\.\s": (
        "the parts hold one column as {0} and as {1}: write them alike"
    ),
    r"\[(?:PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|UNABLE_TO_INFER_SCHEMA)\] ([^\n]*)": "{0}",
    r"\[(?:PARQUET_TYPE_ILLEGAL|COLUMN_ALREADY_EXISTS|PARSE_SYNTAX_ERROR)\] ([^\n]*)": "{0}",
}
_FAILED_READ = re.compile(r"\[(?:FAILED_READ_FILE[.\w]*|CANNOT_READ_FILE_FOOTER)\] ([^\n]*)")
_REMOTE = re.compile(r"\b(?!file:)\w+://")
_DAMAGE = re.compile(
    r"DATA_TYPE_MISMATCH|ParquetDecodingException|can not read class|FAILED_TO_UNCOMPRESS"
    r"|FileFormatException|InvalidProtocolBufferException|MALFORMED_RECORD"
)


def _is_outage(failed_read: str, text: str) -> bool:
    """Spark has one error for a damaged file and for a store that fails. The causes differ."""
    if tells_of_outage(text):
        return True
    return bool(_REMOTE.search(failed_read)) and not _DAMAGE.search(text) and not is_final(text)


def _translate(text: str) -> Exception:
    if error := carried_errors.from_text(text):
        return error
    if "No space left on device" in text:
        return RunError("Spark ran out of disk space")
    if "OutOfMemoryError" in text:
        return RunError(f"Spark ran out of memory: give it more, or raise {spell('partitions')}")
    for pattern, message in _USER_CAUSES.items():
        if found := re.search(pattern, text):
            parts = (re.sub(r"^(\d), ", r"\1.", part) for part in found.groups(""))
            return InputError(message.format(*parts).strip())
    causes = re.findall(r"^(?:Caused by: |: )?([\w.]+(?:Error|Exception): .+)$", text, re.MULTILINE)
    cause = (causes or text.strip().splitlines() or [""])[-1][:500]
    if found := _FAILED_READ.search(text):
        if _is_outage(found[1], text):
            return OutageError(f"{found[1]} The cause: {cause}")
        return InputError(found[1].strip())
    kind = OutageError if tells_of_outage(text) else RunError
    return kind(f"Spark failed: {cause}")


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turn a Spark exception into an `InputError` or a `RunError`."""
    try:
        with keeping_interrupts():
            yield
    except (Py4JError, PySparkException) as error:
        stack = error.getStackTrace() if hasattr(error, "getStackTrace") else None
        raise _translate(f"{error}\n{stack or getattr(error, 'stackTrace', '')}") from error
