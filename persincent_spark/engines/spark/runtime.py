"""A borrowed Spark session, which is never stopped or left changed, and the data held in it."""

import os
import pickle
import re
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql.types import StructType

from persincent_spark.engines.base import Engine, T
from persincent_spark.engines.spark import connectors, session, shipping, worker
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.threads import A
from persincent_spark.errors import InputError, RunError
from persincent_spark.kernels import backend
from persincent_spark.progress import log
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.files import Storage, is_remote, locate
from persincent_spark.storage.hadoop import HadoopStorage, has_own_endpoint
from persincent_spark.storage.uris import OBJECT_STORES, scheme_of

CONNECT_SLOTS = 8  # Spark Connect does not tell how many cores it has
SMALL_ROWS = 20_000  # too few to be worth a task of their own
_GLOB = re.compile(r"[][{}*?\\]")
_ROOT = re.compile(r"^[^/]*(//[^/]*)?")
# Before Spark 4, a date before 1582 or a time before 1900 is an error unless these say otherwise.
_CALENDARS = ("datetimeRebaseMode", "int96RebaseMode")


@contextmanager
def _probe_in(store: Storage, folder: str) -> Iterator[str]:
    """The path of a small file that the driver has written, for executors to look for."""
    probe = f"{folder}/probe-{uuid.uuid4().hex}"
    store.write(probe, b"probe\n")
    try:
        yield probe
    finally:
        store.delete(probe)


def _can_write_beside(probe: str) -> bool:
    """The driver's file must be there first, or this is another folder of the same name."""
    try:
        store, probe = locate(probe)
        store.read(probe)
        own = f"{probe}-{uuid.uuid4().hex}"
        store.write(own, b"probe\n")
        store.delete(own)
    except (OSError, InputError):
        return False
    return True


def discard(store: Storage, folder: str) -> None:
    """Delete intermediate data, if that is still possible."""
    with suppress(Exception):  # at exit, the JVM behind a Hadoop path may be gone
        store.delete(folder)


class PlanChoice:
    """Which plan one engine runs, and why.

    `auto` starts with the window plan, turns to blocks at the first large table, and stays there.
    """

    def __init__(self, asked: str, obstacle: Callable[[], str | None]) -> None:
        """`obstacle` says why workers cannot write files of their own, if they cannot."""
        self.name = "blocks" if asked == "blocks" else "window"
        self._obstacle = obstacle
        self._may_change = asked == "auto"
        self._cause = "the input is small" if asked == "auto" else "as asked"
        self._udf: str | None = None  # of the grouped passes so far

    @property
    def reason(self) -> str:
        if self.name == "window" and self._udf:
            return f"{self._cause}; with {self._udf}"
        return self._cause

    def takes_blocks(self, rows: Callable[[], float]) -> bool:
        """Whether to work in blocks on a table of about that many rows."""
        if self._may_change and rows() >= SIZES.least_rows_for_blocks:
            obstacle = self._obstacle()
            self._may_change = False
            self.name = "window" if obstacle else "blocks"
            self._cause = obstacle or "the input is large"
            log.info("plan: %s (%s)", self.name, self._cause)
        return self.name == "blocks"

    def takes_pandas(self, types: Iterable[pa.DataType]) -> bool:
        """Whether a grouped pass of the window plan, over these types, runs in the pandas UDF."""
        changed = [kind for kind in types if not worker.pandas_holds(kind)]
        if changed:
            self._udf = f"an Arrow UDF, since pandas would change {changed[0]}"
        elif self._udf is None:
            self._udf = "a pandas UDF"
        return not changed


class SparkRuntime(Engine):
    """What frames need of Spark: task counts, paths, and a place for intermediate data."""

    name = "spark"
    distributed = True

    def __init__(
        self,
        spark: Any,
        reason: str = "as asked",
        *,
        scratch: str | None = None,
        partitions: int | None = None,
        plan: str = "auto",
        kernel: str = "auto",
    ) -> None:
        self.spark = spark
        self.reason = reason
        self.kernel = kernel
        self.is_connect = session.is_connect(spark)
        self.plan_choice = PlanChoice(plan, self.obstacle_to_files)
        self._partitions = partitions
        self._scratch_root = scratch
        self._workers_write: dict[str, bool] = {}  # by folder
        self._releases: list[Callable[[], object]] = []

    @cached_property
    def _one_machine(self) -> bool:
        return not self.is_connect and self.spark.sparkContext.master.startswith("local")

    @cached_property
    def _slots(self) -> int:
        return CONNECT_SLOTS if self.is_connect else self.spark.sparkContext.defaultParallelism

    @property
    def probes(self) -> int:
        """Enough tasks to ask every executor. One on the driver's host alone proves nothing."""
        return 2 * self._slots

    def partitions_for(self, rows: int, most_rows: int) -> int:
        """Whole waves of tasks, of at most `most_rows` rows each."""
        if self._partitions:
            return self._partitions
        waves = max(1, -(-rows // (most_rows * self._slots)))
        return max(1, min(waves * self._slots, rows // SMALL_ROWS))

    def is_small(self, rows: int) -> bool:
        """Whether all work on that many rows is left to one task."""
        return rows < SMALL_ROWS and not self._partitions

    def ship_package(self) -> None:
        shipping.ship(self.spark, connect=self.is_connect)

    def context(self, rows: int) -> worker.WorkerContext:
        """For the workers of a pass over about that many rows. They are sent the package."""
        self.ship_package()
        rows_each = rows // self._slots
        # A cluster's executors are often new, and each would have to compile the kernel first.
        repays = rows_each >= (backend.LOAD_ROWS if self._one_machine else backend.COMPILE_ROWS)
        kernel = "numpy" if self.kernel == "auto" and not repays else self.kernel
        return worker.WorkerContext(SIZES.spark_batch_rows, kernel, rows_each)

    def plan(self) -> dict[str, str]:
        return {"plan": self.plan_choice.name, "plan_reason": self.plan_choice.reason}

    def spread(self, function: Callable[[A], T], items: Sequence[A]) -> list[T]:
        """`function` of each item, on the workers, in at most `probes` tasks."""

        def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for at in worker.task_numbers(batches):
                yield pa.record_batch([[pickle.dumps(function(items[at]))]], ["data"])

        self.ship_package()
        numbers = self.spark.range(0, len(items), 1, max(1, min(len(items), self.probes)))
        with translated_errors():
            rows = numbers.mapInArrow(work, "data binary").collect()
        return [pickle.loads(row[0]) for row in rows]

    def workers_may_reach(self, path: str) -> bool:
        """Whether Arrow in a Python worker would look for `path` where Spark does."""
        store, path = self.locate(path)
        if not is_remote(path):
            return True
        elsewhere = isinstance(store, HadoopStorage) and has_own_endpoint(self.spark, path)
        return scheme_of(path) in OBJECT_STORES and not elsewhere

    def workers_write(self, folder: str) -> bool:
        """Whether Python workers can read and write in this existing folder, without the JVM."""
        store, folder = self.locate(folder)
        if folder not in self._workers_write:
            self._workers_write[folder] = self._ask_workers_to_write(store, folder)
        return self._workers_write[folder]

    def _ask_workers_to_write(self, store: Storage, folder: str) -> bool:
        if not self.workers_may_reach(folder):
            return False
        if self._one_machine and not is_remote(folder):
            return True
        with _probe_in(store, folder) as probe:
            return all(self.spread(_can_write_beside, [probe] * self.probes))

    def obstacle_to_files(self) -> str | None:
        """Why Python workers cannot keep intermediate data in files of their own, or None."""
        if self._scratch is None:
            return f"blocks need a shared folder: name one with {spell('scratch')}"
        if not self.workers_write(self._scratch):
            return "Python workers cannot reach the scratch folder"
        return None

    def scratch_path(self) -> str:
        """A new path in the scratch folder, which this engine must have."""
        return f"{self._scratch}/{uuid.uuid4().hex}"

    @cached_property
    def _scratch(self) -> str | None:
        """This engine's own folder for intermediate data, if executors can share one."""
        if self._scratch_root is not None:
            store, root = self.locate(self._scratch_root)
            folder = f"{root}/persincent-{uuid.uuid4().hex}"
            store.make_folder(folder)
        elif self._one_machine:
            store, folder = self.locate(tempfile.mkdtemp(prefix="persincent-"))
        else:
            return None
        # On closing or at exit, not with this object: the caller's DataFrames may outlive it.
        self._releases.append(weakref.finalize(SparkRuntime, discard, store, folder))
        self.check_shared(folder)
        return folder

    def lend_scratch(self, folder: str) -> None:
        if self._scratch_root is None:
            self._scratch_root = folder

    def hold(self, df: Any, **options: str) -> tuple[Any, Callable[[], object]]:
        """`df` computed once, and a function that frees it before the engine closes.

        Parquet, written with `options`, is faster than Spark's cache and outlives an executor.
        """
        if self._scratch is not None:
            store, path = self.locate(self.scratch_path())
            self.write_parquet(df, path, **options)
            return self.read_back([path], df.schema), partial(discard, store, path)
        try:
            held = df.persist()
        except PySparkException as error:
            raise InputError(
                "this Spark session refuses to cache data: name a folder that it can write to "
                f"with {spell('scratch')}"
            ) from error
        self._releases.append(held.unpersist)
        return held, held.unpersist

    def read_back(self, paths: Sequence[str], schema: StructType) -> Any:
        """Parquet that this engine wrote, as a DataFrame."""
        with translated_errors():
            return self._load(self._reader("parquet").schema(schema), paths)

    def guard(self) -> Callable[[], None]:
        folder = self.__dict__.get("_scratch")  # reading the property would make a folder

        def require_open() -> None:
            if folder and self.__dict__.get("_scratch") != folder:
                raise InputError(
                    "This run is closed, and its tables are deleted. Use them, or `save` it, "
                    "before `close` or the end of its `with` block"
                )

        return require_open

    def cancel(self) -> None:
        session.cancel_jobs(self.spark)

    def close(self) -> None:
        while self._releases:
            with suppress(OSError, RunError, InputError), translated_errors():
                self._releases.pop()()
        self.__dict__.pop("_scratch", None)

    def _uri(self, path: str) -> str:
        """A located path, in the form that Spark cannot mistake for its default file system."""
        is_volume = path.startswith("/Volumes/") and connectors.on_databricks()
        return f"file:{path}" if path.startswith("/") and not is_volume else path

    def _reader(self, name: str, **options: str) -> Any:
        """Whatever the session says, a file that cannot be read must not be passed over."""
        own = {"ignoreCorruptFiles": "false", "ignoreMissingFiles": "false"}
        if name == "parquet":
            own |= dict.fromkeys(_CALENDARS, "CORRECTED")
        return self.spark.read.format(name).options(**own, **options)

    def _load(self, reader: Any, paths: Sequence[str]) -> Any:
        """Load located paths, which Spark must not take for globs."""
        uris = [self._uri(path) for path in paths]
        if any(_GLOB.search(uri) and ":" in _ROOT.sub("", uri) for uri in uris):
            # Hadoop cannot expand such a path, even if escaped. Spark's option is undocumented.
            return reader.option("__globPaths__", "false").load(uris)
        return reader.load([_GLOB.sub(r"\\\g<0>", uri) for uri in uris])

    @contextmanager
    def writing(self, df: Any, allowed: str | None = None) -> Iterator[None]:
        """For a write of `df`, in which old dates are stored as Arrow would store them.

        Spark has no option for that, so the session's setting is changed until the block ends,
        unless it is `allowed`.
        """
        with translated_errors(), ExitStack() as stack:
            if any(re.search("date|timestamp", kind) for _, kind in df.dtypes):
                for key in (f"spark.sql.parquet.{name}InWrite" for name in _CALENDARS):
                    with suppress(PySparkException):  # a platform may hide or fix the setting
                        if (mode := self.spark.conf.get(key)) not in ("CORRECTED", allowed):
                            self.spark.conf.set(key, "CORRECTED")
                            stack.callback(self.spark.conf.set, key, mode)
            yield

    def write_parquet(self, df: Any, path: str, **options: str) -> None:
        # Only text gets a dictionary. Trying one on numbers that hardly repeat only costs time.
        dictionaries = {"parquet.enable.dictionary": "false"}
        with self.writing(df):
            for name, kind in df.dtypes:
                if kind == "string":
                    dictionaries[f"parquet.enable.dictionary#{name}"] = "true"
            df.write.options(**dictionaries, **options).parquet(self._uri(path))

    def locate(self, path: str) -> tuple[Storage, str]:
        """A path without a scheme is on the driver's disk, as it is for the local engine."""
        if path.startswith("dbfs:/Volumes/") and self.is_connect and connectors.on_databricks():
            path = path.removeprefix("dbfs:")
        if self.is_connect or not is_remote(path):
            return locate(path)
        hadoop = HadoopStorage(self.spark, path)
        return hadoop, hadoop.qualified(path)

    def check_shared(self, folder: str) -> None:
        store, folder = self.locate(folder)
        if self._one_machine or isinstance(store, HadoopStorage):
            return
        with _probe_in(store, folder) as probe:
            is_shared = self._executors_see(probe)
        if not is_shared:
            other = "the Spark Connect server" if self.is_connect else "Spark's executors"
            raise InputError(
                f"this process and {other} do not share {os.path.dirname(folder)}: "
                "use a path that both reach, such as a shared mount or an s3:// or hdfs:// URI"
            )

    def _executors_see(self, file: str) -> bool:
        if file.startswith("/"):  # an error here is of the workers' Python, not of the folder
            return all(self.spread(os.path.exists, [file] * self.probes))
        try:
            return self.read_lines([file]).count() > 0
        except InputError:
            return False
