"""A worker's error reaches the driver as text, which Spark Connect may cut anywhere."""

import sys

import pytest
from pyspark.errors import PythonException

from persincent_spark import InputError
from persincent_spark.engines.spark import worker
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.tables.readers.base import NotByLinesError
from tests.support import run_process

MESSAGE = 'trips.csv: "zoé 🚲"\nhas\ta \\ and a \x01 in No space left on device'
CUT = "... (Spark cut this message short)"


def sent(error, monkeypatch):
    """The text that a worker raises for `error`."""

    def work():
        raise error

    monkeypatch.setattr(worker.threads, "work_alone", lambda rows: None)
    with pytest.raises(RuntimeError) as raised:
        list(worker.WorkerContext(1, "numpy", 1).run(work))
    return str(raised.value)


def received(text):
    with pytest.raises(InputError) as raised, translated_errors():
        raise PythonException(f'Traceback:\n  File "worker.py"\nRuntimeError: {text}\n\nJVM "x"')
    return raised.value


@pytest.mark.parametrize("kind", [InputError, NotByLinesError])
def test_a_whole_error_keeps_its_class_and_message(kind, monkeypatch):
    error = received(sent(kind(MESSAGE), monkeypatch))
    assert (type(error), str(error)) == (kind, MESSAGE)


def test_an_error_cut_anywhere_keeps_its_class_and_its_start(monkeypatch):
    text, starts = sent(NotByLinesError(MESSAGE), monkeypatch), set()
    for length in range(text.index("trips"), len(text)):
        error = received(text[:length] + "...")
        assert type(error) is NotByLinesError and str(error).endswith(CUT)
        starts.add(str(error).removesuffix(CUT))
    assert starts == {MESSAGE[:length].rstrip(".") for length in range(len(MESSAGE) + 1)}


def test_the_engine_needs_no_py4j():
    # PySpark's full build needs it, so it is hidden only after that has loaded.
    code = """
import sys, pyspark.sql.functions
sys.modules["py4j"] = sys.modules["py4j.protocol"] = None
import persincent_spark.engines.spark.engine
"""
    result = run_process(sys.executable, "-c", code)
    assert result.status == 0, result.err
