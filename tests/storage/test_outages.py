"""A store that fails gives status 1, so that a scheduler tries again. Bad input gives 2."""

import errno
import re
import sys

import pytest
from pyarrow import fs

from persincent_spark import InputError, RunError, solve
from persincent_spark.storage import files
from persincent_spark.storage.files import LocalStorage, locate
from persincent_spark.storage.publish import publish_file
from tests.storage.relay import answering, relay_to
from tests.storage.runs import INPUT
from tests.storage.test_delta import with_deleted_rows
from tests.support import run_process
from tests.tables.reading import TEXT, commuters


@pytest.fixture
def relay(bucket, s3_server, monkeypatch):
    """It stands between the product and the bucket."""
    with relay_to(s3_server[0]) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server


@pytest.mark.parametrize(
    ("key", "failing"),
    [
        ("trips/a.parquet", r"GET .*/a\.parquet"),
        pytest.param("trips/a.csv", r"GET .*/a\.csv", marks=pytest.mark.cluster),
        pytest.param("trips/a.csv", r"GET .*prefix=trips/", marks=pytest.mark.cluster),
        # That request is the one that would have told of deleted rows.
        pytest.param("trips/a.csv", r"HEAD .*/\.hoodie", marks=pytest.mark.cluster),
    ],
)
def test_503_is_a_failed_run(key, failing, bucket, relay, cli, tmp_path):
    bucket.put(key, TEXT if key.endswith(".csv") else commuters().to_parquet())
    relay.refuses = answering(503, failing)
    result = cli("solve", f"{bucket.uri}/trips", "--out", tmp_path / "run")
    assert (result.status, "truncated" in result.err) == (1, False), result.err
    assert re.search("SLOW_DOWN|SERVICE_UNAVAILABLE|503", result.err)


def test_denial_and_damage_are_bad_input(bucket, relay, cli, tmp_path):
    cut = bucket.put("503 SlowDown.parquet", commuters().to_parquet()[:-20])
    result = cli("solve", cut, "--out", tmp_path / "run")
    assert (result.status, "is it truncated?" in result.err) == (2, True)
    relay.refuses = answering(403, "GET .*parquet$")
    result = cli("solve", cut, "--out", tmp_path / "run")
    assert (result.status, "ACCESS_DENIED" in result.err) == (2, True)


@pytest.mark.cluster
def test_an_outage_from_any_request_on_gives_status_1_and_loses_nothing(
    bucket, relay, cli, monkeypatch
):
    bucket.put("trips/day=1/a.parquet", commuters().to_parquet())
    out, asked = f"{bucket.uri}/run", []
    solving = ("solve", f"{bucket.uri}/trips", "--budget", 4, "--out", out, "--overwrite")
    assert cli(*solving).status == 0
    # Arrow's own tries would take 6 seconds for each request.
    once = fs.S3FileSystem(
        endpoint_override=relay.endpoint, retry_strategy=fs.AwsStandardS3RetryStrategy(1)
    )
    store = files.ObjectStorage(once, bucket.uri, bucket.name)
    monkeypatch.setattr(files, "_remote_storage", lambda _: store)
    for words in (("verify", out), ("query", out, "--budget", 2), solving):
        relay.refuses = lambda request, _: asked.append(request)
        assert cli(*words).status == 0
        for answered in range(0, len(asked), max(1, len(asked) // 25)):
            answers = iter([None] * answered)
            relay.refuses = lambda *_, answers=answers: next(answers, 503)
            result = cli(*words)
            relay.refuses = answering(None)
            if result.status == 0:  # only the clearing up failed
                assert words is solving
            else:
                assert (result.status, result.out) == (1, ""), (asked[answered], result.err)
            if words is solving:
                assert "pass --overwrite" in cli(*solving[:-1]).err
        asked.clear()
    assert cli("verify", out).status == 0


@pytest.mark.cluster  # deltalake tries again for some seconds
@pytest.mark.parametrize("failing", [r"GET .*_delta_log/\d+\.json", r"GET .*\.parquet"])
@pytest.mark.parametrize(("answer", "status"), [(503, 1), (403, 2)])
def test_a_delta_table_whose_store_fails(failing, answer, status, bucket, relay, cli, tmp_path):
    folder = with_deleted_rows(tmp_path / "trips")
    for file in filter(lambda each: each.is_file(), folder.rglob("*")):
        bucket.put(f"trips/{file.relative_to(folder)}", file.read_bytes())
    relay.refuses = answering(answer, failing)
    result = cli("solve", f"{bucket.uri}/trips", "--engine", "local", "--out", tmp_path / "run")
    assert (result.status, "Error performing GET" in result.err) == (status, True), result.err


@pytest.mark.parametrize(("number", "kind"), [(errno.EIO, RunError), (errno.EACCES, InputError)])
def test_a_failing_mount_is_a_failed_run(number, kind, monkeypatch):
    def fail(store, path):
        raise OSError(number, "the disk's answer")

    monkeypatch.setattr(LocalStorage, "open", fail)
    with pytest.raises(kind, match=r"cannot read .*: the disk's answer"):
        solve(INPUT, 4)


LARGE = 11 << 20  # two parts of an upload


def test_a_file_too_large_for_one_copy_is_published(bucket, relay, sizes):
    """The relay stands in for S3's limit of 5 GB: it refuses every copy."""
    sizes.s3_copy_bytes = LARGE - 1
    relay.refuses = lambda _, headers: 400 if "x-amz-copy-source" in headers else None
    content = bytes(range(256)) * (LARGE // 256)
    with publish_file(*locate(bucket.put("people.csv", "old")), overwrite=True) as file:
        file.write(content)
    assert (bucket.files(), bucket.get("people.csv") == content) == (["people.csv"], True)


BROKEN_OFF = """
import shutil, sys, time
from persincent_spark.sizes import SIZES
from persincent_spark.storage import files
def break_off(source, target, size):
    target.write(source.read(11 << 20))
    time.sleep(float(sys.argv[3]))
    raise KeyboardInterrupt
SIZES.s3_copy_bytes, shutil.copyfileobj = 1, break_off
files.locate(sys.argv[1])[0].replace(*sys.argv[1:3])
"""


@pytest.mark.cluster
@pytest.mark.parametrize("wait", [0, 2], ids=["a part is on its way", "it has arrived"])
def test_a_large_copy_that_breaks_off_leaves_the_earlier_file(wait, bucket):
    paths = bucket.put("staged", b"x" * 2 * LARGE), bucket.put("people.csv", "old")
    result = run_process(sys.executable, "-c", BROKEN_OFF, *paths, wait, timeout=60)
    assert "KeyboardInterrupt" in result.err
    assert any("people.csv?uploads" in request for request in bucket.requests())
    assert bucket.get("people.csv") == b"old"
