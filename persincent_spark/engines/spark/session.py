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
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from persincent_spark.engines.memory import memory_bytes
from persincent_spark.errors import InputError, RunError, keeping_interrupts
from persincent_spark.progress import stage
from persincent_spark.spelling import spell

_started: list[Any] = []  # the sessions that this module made, which it may therefore stop


def under_spark_submit() -> bool:
    """Whether `spark-submit` started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _supported_javas() -> tuple[int, ...]:
    """The versions of Java that the installed PySpark supports, or else the latest PySpark."""
    with suppress(ImportError):
        release = tuple(map(int, import_module("pyspark").__version__.split(".")[:2]))
        if release < (4, 2):
            return (8, 11, 17) if release < (4, 0) else (17, 21)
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
    found, supported = int(version[1]), _supported_javas()
    if found < supported[0]:
        return f"Java {found} is too old"
    return f"Java {found} is too new for this PySpark" if found > supported[-1] else None


def _java_error(problem: str) -> InputError:
    *earlier, last = _supported_javas()
    return InputError(
        f"{problem}, and Spark needs Java {', '.join(map(str, earlier))} or {last}: install one "
        f"and name it in JAVA_HOME, or use {spell('engine', 'local')}"
    )


def _own_settings(master: str) -> dict[str, str]:
    settings = {
        "spark.master": master,
        "spark.driver.memory": f"{min(max(memory_bytes() // 4 >> 20, 1024), 16384)}m",
        # At any other value Spark 4 measures the Arrow batch after every row. Rows still limit it.
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    if master.startswith("local"):
        settings |= {
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.extraJavaOptions": "-XX:+UseParallelGC"
            + " -XX:+UseTransparentHugePages" * (sys.platform == "linux"),
        }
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


def _stop_half_started(interrupt: BaseException) -> None:
    """PySpark keeps no handle on a JVM that is still starting, but for a local variable."""
    from pyspark import SparkContext

    handles = [
        frame.f_locals.get("proc") for frame, _ in traceback.walk_tb(interrupt.__traceback__)
    ]
    for process in (*handles, getattr(SparkContext._gateway, "proc", None)):
        if isinstance(process, subprocess.Popen):
            process.terminate()
            _wait_out(process)


def _wait_out(process: "subprocess.Popen[bytes]") -> None:
    try:
        process.wait(timeout=10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _launch(builder: Any, master: str, log: str | None) -> Any:
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    with open(log, "ab+") if log else tempfile.TemporaryFile() as file:
        try:
            with keeping_interrupts(), _output_to(file):
                return builder.getOrCreate()
        except KeyboardInterrupt as interrupt:
            _stop_half_started(interrupt)
            raise
        except Exception as error:
            if "CONNECT_URL_NOT_SET" in str(error):
                raise InputError(
                    "this PySpark is only a client, and cannot start Spark: name a server with "
                    f"{spell('remote')}, or use {spell('engine', 'local')}"
                ) from None
            if problem := java_problem():
                raise _java_error(problem) from None
            file.seek(0)
            said = f"{file.read().decode(errors='replace')}\n{error}"
            causes = re.findall(r"^.*(?:Error|Exception|Invalid)\b.*$", said, re.MULTILINE)
            raise RunError(f"Spark did not start: {(causes or [error])[0]}") from error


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
    builder = SparkSession.builder.appName("persincent")
    if remote is None and not under_spark_submit():
        settings = _own_settings(master or "local[*]") | dict(settings or {})
    for key, value in (settings or {}).items():
        builder = builder.config(key, value)

    interrupt = signal.getsignal(signal.SIGINT)
    with stage("starting Spark"):
        if remote is not None:
            spark = _connect(builder, remote)
        elif under_spark_submit():
            spark = _join_submitted(builder)
        else:
            spark = _launch(builder, master or "local[*]", log)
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
            grpc.channel_ready_future(channel).result(timeout=15)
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
    if "connect" in type(spark).__module__:
        spark.interruptAll()
        return
    spark.sparkContext.cancelAllJobs()
    # A task that is still running would make anew the folders that are about to be deleted.
    tracker, deadline = spark.sparkContext._jsc.sc().statusTracker(), time.monotonic() + 5
    while time.monotonic() < deadline and any(
        executor.numRunningTasks() for executor in tracker.getExecutorInfos()
    ):
        time.sleep(0.1)


def stop_started() -> None:
    """For commands: stop what `find` started, and wait until its JVM is gone."""
    while _started:
        spark = _started.pop()
        gateway = None if "connect" in type(spark).__module__ else spark.sparkContext._gateway
        with suppress(Exception):
            spark.stop()
        if process := getattr(gateway, "proc", None):
            process.stdin.close()  # the JVM exits when this pipe closes
            _wait_out(process)


if __name__ == "__main__":  # for the Makefile: can Spark start here?
    if why := java_problem():
        print(why)
    sys.exit(bool(why))
