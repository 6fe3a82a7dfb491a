"""Finding, starting and stopping a Spark session."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from persincent_spark.engines.memory import memory_bytes
from persincent_spark.errors import InputError, RunError, keeping_interrupts
from persincent_spark.progress import stage
from persincent_spark.spelling import spell

_CONNECT_SECONDS = 15  # to wait for a Spark Connect server
_EXIT_SECONDS = 10  # for the JVM to end, before it is killed
_CANCEL_SECONDS = 5  # for cancelled tasks to end
_started: list[Any] = []  # the sessions that this module made, which it may therefore stop


def under_spark_submit() -> bool:
    """Whether `spark-submit` started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_connect(spark: Any) -> bool:
    """Whether this is a session of Spark Connect, which has no JVM in reach."""
    return "connect" in type(spark).__module__


def _supported_javas() -> tuple[int, ...]:
    """The versions of Java that the installed PySpark supports, or else the latest PySpark."""
    with suppress(ImportError):
        release = tuple(map(int, import_module("pyspark").__version__.split(".")[:2]))
        if release < (4, 0):
            return (8, 11, 17)
        if release < (4, 2):
            return (17, 21)
    return (17, 21, 25)


def java_problem() -> str | None:
    """Why Spark could not start here, or None."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    if java is None:
        return f"JAVA_HOME ({home}) holds no Java" if home else "Java was not found"
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if answer.returncode or not version:
        return f"{java} does not run"
    found = int(version[1])
    if found < min(_supported_javas()):
        return f"Java {found} is too old"
    if found > max(_supported_javas()):
        return f"Java {found} is too new for this PySpark"
    return None


def _java_error(problem: str) -> InputError:
    *earlier, last = _supported_javas()
    return InputError(
        f"{problem}, and Spark needs Java {', '.join(map(str, earlier))} or {last}: install one "
        f"and name it in JAVA_HOME, or use {spell('engine', 'local')}"
    )


def _own_settings(master: str) -> dict[str, str]:
    """The defaults of a session whose JVM this process starts."""
    heap_megabytes = min(max(memory_bytes() // 4 // 2**20, 1024), 16384)
    settings = {
        "spark.master": master,
        "spark.driver.memory": f"{heap_megabytes}m",
        # At any other value Spark 4 measures the Arrow batch after every row. Rows still limit it.
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    if master.startswith("local"):
        java_options = "-XX:+UseParallelGC"
        if sys.platform == "linux":
            java_options += " -XX:+UseTransparentHugePages"
        settings["spark.driver.extraJavaOptions"] = java_options
        settings["spark.driver.bindAddress"] = "127.0.0.1"
        settings["spark.driver.host"] = "127.0.0.1"
    return settings


@contextmanager
def _output_to(file: Any) -> Iterator[None]:
    """The JVM inherits both streams as it starts, and would spoil a terminal or --json."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(file.fileno(), stream)
        yield
    finally:
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)


def _builder(settings: Mapping[str, str]) -> Any:
    from pyspark.sql import SparkSession

    builder = SparkSession.builder
    for key, value in settings.items():
        builder = builder.config(key, value)
    return builder


def _start_jvm_and_session(settings: Mapping[str, str]) -> Any:
    """A new session. After Ctrl-C, no JVM is left behind."""
    try:
        from pyspark import SparkConf, SparkContext
    except ImportError:
        raise InputError(
            "this PySpark is only a client, and cannot start Spark: name a server with "
            f"{spell('remote')}, or use {spell('engine', 'local')}"
        ) from None
    try:
        with keeping_interrupts():
            # PySpark tells of its JVM only once that answers. In a thread, which Ctrl-C does not
            # reach, the start always gets so far.
            with ThreadPoolExecutor(1) as pool:
                conf = SparkConf().setAll(list(settings.items()))
                pool.submit(SparkContext._ensure_initialized, conf=conf).result()
            return _builder(settings).getOrCreate()
    except KeyboardInterrupt:
        if process := getattr(SparkContext._gateway, "proc", None):
            process.terminate()
            _wait_out(process)
        raise


def _wait_out(process: "subprocess.Popen[bytes]") -> None:
    try:
        process.wait(timeout=_EXIT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _launch(master: str, given: Mapping[str, str], log: str | None) -> Any:
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    with open(log, "ab+") if log else tempfile.TemporaryFile() as file:
        try:
            with _output_to(file):
                return _start_jvm_and_session(_own_settings(master) | dict(given))
        except InputError:
            raise
        except Exception as error:
            if problem := java_problem():
                raise _java_error(problem) from None
            file.seek(0)
            said = f"{file.read().decode(errors='replace')}\n{error}"
            cause = re.search(r"^.*(?:Error|Exception|Invalid)\b.*$", said, re.MULTILINE)
            raise RunError(f"Spark did not start: {cause[0] if cause else error}") from error


def _join_submitted(builder: Any) -> Any:
    try:
        return builder.getOrCreate()
    except Exception as error:
        # The JVM is running, so only the mark of an old Hadoop on a new Java is blamed on Java.
        if "getSubject" in str(error) and (problem := java_problem()):
            raise _java_error(problem) from None
        raise


def find(
    *,
    remote: str | None = None,
    master: str | None = None,
    settings: Mapping[str, str] | None = None,
    log: str | None = None,
) -> Any:
    """The session that is running, or else a new one, in local mode unless told otherwise."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError(
            f"PySpark is not installed: install it, or use {spell('engine', 'local')}"
        ) from None

    if remote is None:
        with suppress(Exception):
            return SparkSession.active()
        remote = os.environ.get("SPARK_REMOTE")
    settings = {"spark.app.name": "persincent"} | dict(settings or {})

    interrupt = signal.getsignal(signal.SIGINT)
    with stage("starting Spark"):
        if remote is not None:
            spark = _connect(_builder(settings), remote)
        elif under_spark_submit():
            spark = _join_submitted(_builder(settings))
        else:
            spark = _launch(master or "local[*]", settings, log)
    # PySpark's own handler calls into the JVM in the middle of another call, and can hang.
    if interrupt is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, interrupt)
    _started.append(spark)
    return spark


def _connect(builder: Any, remote: str) -> Any:
    try:
        import grpc

        client = import_module("pyspark.sql.connect.client")
    except ImportError as error:
        raise InputError(f"{spell('remote')} needs pyspark[connect]: {error}") from None
    if not remote.startswith("sc://"):
        raise InputError(
            f"{spell('remote')} takes a Spark Connect address, such as sc://host:15002"
        )
    # Left to itself, the client retries an absent server for ten minutes.
    channels = getattr(client, "DefaultChannelBuilder", client.ChannelBuilder)(remote)
    with channels.toChannel() as channel:
        try:
            grpc.channel_ready_future(channel).result(timeout=_CONNECT_SECONDS)
        except grpc.FutureTimeoutError:
            raise InputError(f"no Spark Connect server answers at {channels.endpoint}") from None
    return builder.remote(remote).getOrCreate()


def cancel_jobs(spark: Any) -> None:
    """Stop the jobs of a session that `find` started. A caller's session may run others' too."""
    if not any(spark is own for own in _started):
        return
    for _ in range(2):  # after Ctrl-C, Py4J may drop the next connection too
        with suppress(Exception):
            _cancel_and_wait(spark)
            return


def _cancel_and_wait(spark: Any) -> None:
    if is_connect(spark):
        spark.interruptAll()
        return
    spark.sparkContext.cancelAllJobs()
    # A task that is still running would make anew the folders that are about to be deleted.
    tracker = spark.sparkContext._jsc.sc().statusTracker()
    deadline = time.monotonic() + _CANCEL_SECONDS
    while time.monotonic() < deadline:
        if not any(executor.numRunningTasks() for executor in tracker.getExecutorInfos()):
            return
        time.sleep(0.1)


def stop_started() -> None:
    """For commands: stop what `find` started, and wait until its JVM is gone."""
    while _started:
        spark = _started.pop()
        gateway = None if is_connect(spark) else spark.sparkContext._gateway
        with suppress(Exception):
            spark.stop()
        if process := getattr(gateway, "proc", None):
            process.stdin.close()  # the JVM exits when this pipe closes
            _wait_out(process)


if __name__ == "__main__":  # for the Makefile: can Spark start here?
    if why := java_problem():
        print(why)
    sys.exit(bool(why))
