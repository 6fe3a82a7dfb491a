"""Storage through the JVM's Hadoop client, with the credentials that Spark itself uses."""

import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, BinaryIO, cast

from persincent_spark.errors import InputError, OutageError
from persincent_spark.spelling import argument, spell
from persincent_spark.storage.failures import is_final, tells_of_outage
from persincent_spark.storage.files import Entry, Storage, is_root
from persincent_spark.storage.uris import S3, s3_endpoint, scheme_of, split_uri

# The library that Hadoop needs for each object store. pip's PySpark has none of them.
CONNECTORS = dict.fromkeys(S3, "hadoop-aws") | {
    "gs": "hadoop-gcp",
    "abfs": "hadoop-azure",
    "abfss": "hadoop-azure",
}
_BUFFER = 1 << 20


@contextmanager
def _as_os_error() -> Iterator[None]:
    from py4j.protocol import Py4JError, Py4JJavaError

    try:
        yield
    except Py4JJavaError as error:
        cause = error.java_exception.toString()
        if is_final(cause) or cause.startswith("java.lang."):  # such as a malformed path
            raise OSError(cause) from None
        raise OutageError(cause) from None
    except Py4JError as error:
        raise OutageError(f"the call to Spark's JVM failed: {error}") from None


def _settings(spark: Any) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def has_file_system(spark: Any, scheme: str) -> bool:
    """Whether the session's Hadoop client has a connector for this scheme. No host is contacted."""
    try:
        with _as_os_error():
            spark._jvm.org.apache.hadoop.fs.FileSystem.getFileSystemClass(scheme, _settings(spark))
    except OSError:
        return False
    return True


def has_own_endpoint(spark: Any, uri: str) -> bool:
    """Whether Hadoop is set to seek this S3 bucket on a server that Arrow does not know of."""
    if scheme_of(uri) not in S3:
        return False
    settings = _settings(spark)
    root, _ = split_uri(uri)
    bucket = root.rpartition("/")[2]
    endpoint = settings.get(f"fs.s3a.bucket.{bucket}.endpoint") or settings.get("fs.s3a.endpoint")
    return _other_host(endpoint) != _other_host(s3_endpoint())


def _other_host(endpoint: str | None) -> str:
    """The host of an S3 endpoint, or nothing if it is Amazon's."""
    host = (endpoint or "").rpartition("://")[2].rstrip("/")
    return "" if host.endswith(".amazonaws.com") else host


def _missing_connector(spark: Any, scheme: str) -> str:
    version = spark._jvm.org.apache.hadoop.util.VersionInfo.getVersion()
    library = CONNECTORS[scheme]
    settings = [f"spark.jars.packages=org.apache.hadoop:{library}:{version}"]
    if scheme in ("s3", "s3n"):
        settings.append(f"spark.hadoop.fs.{scheme}.impl=org.apache.hadoop.fs.s3a.S3AFileSystem")
    remedy = f"Start Spark with {' and '.join(settings)} (see {argument('spark_conf')})"
    if scheme == "gs" and version < "3.5":  # Hadoop had none of its own
        library = "gcs-connector"
        remedy = "Add Google's shaded jar of it to spark.jars"
    return (
        f"it lacks the connector {library}. {remedy}; or, if the input fits in memory, "
        f"use {spell('engine', 'local')}"
    )


class _Reader(io.RawIOBase):
    def __init__(self, stream: Any, size: int, io_utils: Any) -> None:
        self._stream = stream
        self._size = size
        self._position = 0
        self._io_utils = io_utils  # Java 8's own streams have no call that returns bytes

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), self._size - self._position)
        if wanted <= 0:
            return 0
        with _as_os_error():
            self._stream.seek(self._position)
            data = self._io_utils.toByteArray(self._stream, wanted)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with _as_os_error():
                self._stream.close()


class _Writer(io.RawIOBase):
    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._position = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        with _as_os_error():
            self._stream.write(bytearray(data))
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with _as_os_error():
                self._stream.close()


class HadoopStorage(Storage):
    """Any file system that the Spark session's Hadoop client reaches."""

    def __init__(self, spark: Any, path: str) -> None:
        self._path = spark._jvm.org.apache.hadoop.fs.Path
        self._commons = spark._jvm.org.apache.commons
        scheme = scheme_of(path)
        if scheme in CONNECTORS and not has_file_system(spark, scheme):
            raise InputError(f"Spark cannot reach {path}: {_missing_connector(spark, scheme)}")
        try:
            with _as_os_error():
                self._system = self._path(path).getFileSystem(_settings(spark))
        except OSError as error:
            kind = OutageError if tells_of_outage(str(error)) else InputError
            raise kind(f"Spark cannot reach {path}: {error}") from None

    def qualified(self, path: str) -> str:
        return str(self._system.makeQualified(self._path(path)).toString())

    def entry(self, path: str) -> Entry | None:
        with _as_os_error():
            if not self._system.exists(self._path(path)):
                return None
            status = self._system.getFileStatus(self._path(path))
            return Entry(path, status.isDirectory(), status.getLen())

    def children(self, folder: str) -> list[Entry]:
        above = folder.removesuffix("/")
        with _as_os_error():
            entries = [
                Entry(f"{above}/{each.getPath().getName()}", each.isDirectory(), each.getLen())
                for each in self._system.listStatus(self._path(folder))
            ]
        return sorted(entries, key=lambda entry: entry.path)

    def open(self, path: str) -> BinaryIO:
        with _as_os_error():
            size = self._system.getFileStatus(self._path(path)).getLen()
            reader = _Reader(self._system.open(self._path(path)), size, self._commons.io.IOUtils)
        return cast(BinaryIO, io.BufferedReader(reader, _BUFFER))

    def sha256(self, path: str) -> str:
        # In the JVM, since Py4J carries bytes as text.
        with _as_os_error(), closing(self._system.open(self._path(path))) as stream:
            return str(self._commons.codec.digest.DigestUtils.sha256Hex(stream))

    def create(self, path: str) -> BinaryIO:
        with _as_os_error():
            writer = _Writer(self._system.create(self._path(path), True))
        return cast(BinaryIO, io.BufferedWriter(writer, _BUFFER))

    def make_folder(self, path: str) -> None:
        if is_root(path):  # Google's connector would create a bucket that is mistyped
            return
        with _as_os_error():
            if not self._system.mkdirs(self._path(path)):
                raise OSError(f"cannot create {path}")

    def rename(self, source: str, target: str) -> None:
        # Hadoop would move the source *into* an existing folder, and reports failure as False.
        with _as_os_error():
            if self.exists(target) or not self._system.rename(
                self._path(source), self._path(target)
            ):
                raise OSError(f"cannot rename {source} to {target}")

    def delete(self, path: str) -> None:
        with _as_os_error():
            if self.exists(path) and not self._system.delete(self._path(path), True):
                raise OSError(f"cannot delete {path}")
