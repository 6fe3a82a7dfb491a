"""Spark's pages of stack trace, turned into one sentence that names the cause.

Only text comes back from a worker. So our own `InputError` travels as a marked line, which Spark
Connect may cut at 2,048 characters: any start of it can be read.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException

from persincent_spark.errors import InputError, OutageError, RunError, keeping_interrupts
from persincent_spark.spelling import spell
from persincent_spark.storage.failures import is_final, tells_of_outage

try:
    from py4j.protocol import Py4JError
except ImportError:  # pyspark-client has no JVM to talk to
    Py4JError = PySparkException

_MARK = "PERSINCENT_INPUT_ERROR"
# The class, then the message as a JSON string, which may lack its end.
_CARRIED = re.compile(_MARK + r' (\w+) "((?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u[0-9a-f]{4})*)(")?')


def error_as_text(error: InputError) -> str:
    """One line with the error's class and message."""
    return f"{_MARK} {type(error).__name__} {json.dumps(str(error), ensure_ascii=False)}"


def _carried_error(text: str) -> InputError | None:
    """The error that `error_as_text` put anywhere in Spark's `text`, if there is one."""
    found = _CARRIED.search(text)
    if found is None:
        return None
    name, escaped, closing_quote = found.groups()
    message = json.loads(f'"{escaped}"')
    if not closing_quote:
        message = f"{message.rstrip('.')}... (Spark cut this message short)"
    return _with_subclasses(InputError).get(name, InputError)(message)


def _with_subclasses(kind: type[InputError]) -> dict[str, type[InputError]]:
    by_name = {kind.__name__: kind}
    for subclass in kind.__subclasses__():
        by_name |= _with_subclasses(subclass)
    return by_name


_SET_PYTHON = "set PYSPARK_PYTHON to a Python of the driver's minor version"
# What the user can mend: a pattern of Spark's text, and our message with the pattern's groups.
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


def _last_cause(text: str) -> str:
    """The innermost exception of a stack trace, or else its last line."""
    causes = re.findall(r"^(?:Caused by: |: )?([\w.]+(?:Error|Exception): .+)$", text, re.MULTILINE)
    lines = causes or text.strip().splitlines()
    return str(lines[-1][:500]) if lines else ""


def _translate(text: str) -> Exception:
    if error := _carried_error(text):
        return error
    if "No space left on device" in text:
        return RunError("Spark ran out of disk space")
    if "OutOfMemoryError" in text:
        return RunError(f"Spark ran out of memory: give it more, or raise {spell('partitions')}")
    for pattern, message in _USER_CAUSES.items():
        if found := re.search(pattern, text):
            # Spark 3.5 writes Python's version as "3, 11".
            parts = (re.sub(r"^(\d), ", r"\1.", part) for part in found.groups(""))
            return InputError(message.format(*parts).strip())
    if found := _FAILED_READ.search(text):
        if _is_outage(found[1], text):
            return OutageError(f"{found[1]} The cause: {_last_cause(text)}")
        return InputError(found[1].strip())
    kind = OutageError if tells_of_outage(text) else RunError
    return kind(f"Spark failed: {_last_cause(text)}")


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turn a Spark exception into an `InputError` or a `RunError`."""
    try:
        with keeping_interrupts():
            yield
    except (Py4JError, PySparkException) as error:
        stack = error.getStackTrace() if hasattr(error, "getStackTrace") else None
        raise _translate(f"{error}\n{stack or getattr(error, 'stackTrace', '')}") from error
