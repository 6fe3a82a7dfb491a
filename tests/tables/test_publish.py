"""A run appears whole or not at all, whatever happens to the process or the disk."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys

import pytest
from pyarrow import fs

from persincent_spark import InputError, RunError, load, solve, verify
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.storage import locks
from persincent_spark.storage.files import ArrowStorage, LocalStorage
from persincent_spark.storage.publish import publish_file, read_summary
from tests.support import CASES, environment

COMMUTERS = CASES / "commuters.csv"

# The real command, which stops for good just before its Nth change to the disk.
PAUSING = """
import os, sys, time
from persincent_spark.cli.main import run_process
left, folder = int(sys.argv[1]), sys.argv[2]
def watch(event, details):
    global left
    changes = event in ("os.rename", "shutil.rmtree") or (event == "open" and details[1] == "w")
    if changes and str(details[0]).startswith(folder) and (left := left - 1) == 0:
        print(event, flush=True)
        time.sleep(60)
sys.addaudithook(watch)
sys.exit(run_process(sys.argv[3:]))
"""


def paused_run(change, out):
    flags = ["solve", COMMUTERS, "--budget", 9, "--out", out, "--overwrite", "--json", "--quiet"]
    words = map(str, [sys.executable, "-c", PAUSING, change, out.parent, *flags])
    process = subprocess.Popen(list(words), stdout=subprocess.PIPE, text=True, env=environment())
    return process, process.stdout.readline().strip()


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_kill_at_any_moment_leaves_a_whole_run_and_the_next_clean(cli, tmp_path):
    out, stops, budgets = tmp_path / "run", [], set()
    for change in itertools.count(1):
        assert cli("solve", COMMUTERS, "--budget", 4, "--out", out, "--overwrite").status == 0
        assert listing(tmp_path) == ["run"]
        process, event = paused_run(change, out)
        with process:
            if event == "{":
                break
            process.kill()
        stops.append(event)
        assert verify(out).failures == []
        budgets.add(load(out).summary.budget)
    assert stops.count("os.rename") == 2
    assert budgets == {4, 9}


def test_a_second_run_at_the_same_folder_is_turned_away(cli, tmp_path):
    process, _ = paused_run(2, tmp_path / "run")
    with process:
        second = cli("solve", COMMUTERS, "--out", tmp_path / "run", "--overwrite")
        process.terminate()
    assert (second.status, "another run is writing" in second.err) == (1, True)
    assert process.returncode == 143
    assert listing(tmp_path) == []


def test_a_full_disk_keeps_the_earlier_run(cli, tmp_path, monkeypatch):
    out, create = tmp_path / "run", LocalStorage.create
    cli("solve", COMMUTERS, "--budget", 4, "--out", out)
    for full in ("curve/part", "allocation/part", "allocation.csv", "summary.json"):

        def filling(self, path, full=full):
            if full in path:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return create(self, path)

        monkeypatch.setattr(LocalStorage, "create", filling)
        result = cli("solve", COMMUTERS, "--out", out, "--overwrite", "--format", "csv")
        assert (result.status, "No space left" in result.err) == (1, True)
        assert (listing(tmp_path), load(out).summary.budget) == (["run"], 4)


def test_overwrite_replaces_only_a_run_that_does_not_hold_the_input(cli, tmp_path):
    out = tmp_path / "run"
    cli("solve", COMMUTERS, "--budget", 4, "--out", out)
    assert "pass --overwrite" in cli("solve", COMMUTERS, "--out", out).err
    inside = shutil.copy(COMMUTERS, out)
    (tmp_path / "link.csv").symlink_to(inside)
    for source in (inside, tmp_path / "link.csv", tmp_path / "r*" / "*.csv"):
        assert "holds the input" in cli("solve", source, "--out", out, "--overwrite").err
    with pytest.raises(InputError, match="holds the input"):
        solve(inside).save(out, overwrite=True)

    assert "inside the input" in cli("solve", out / "curve", "--out", out / "curve" / "run").err

    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "summary.json").write_text('{"chapters": 3}')
    for other in (tmp_path / "thesis", tmp_path, tmp_path / "link.csv"):
        result = cli("solve", COMMUTERS, "--out", other, "--overwrite")
        assert (result.status, "not a run" in result.err) == (2, True)
    assert listing(tmp_path) == ["link.csv", "run", "thesis"]
    assert load(out).summary.budget == 4


def test_a_newer_format_is_refused_by_name(cli, tmp_path):
    cli("solve", COMMUTERS, "--out", tmp_path / "run")
    (tmp_path / "run" / "summary.json").write_text(json.dumps({"format_version": 99}))
    for command in (("query", "--budget", 1), ("verify",)):
        result = cli(command[0], tmp_path / "run", *command[1:])
        assert (result.status, "format version 99" in result.err) == (2, True)


def test_a_file_appears_only_when_whole(tmp_path):
    with pytest.raises(ZeroDivisionError), publish_file(LocalStorage(), f"{tmp_path}/a/b") as file:
        file.write(b"half" * (1 // 0))
    assert listing(tmp_path) == []


class Died(BaseException):
    pass


class ObjectStore(ArrowStorage):
    """Renames by copying, and after `lives` changes does nothing more, like a killed process."""

    def __init__(self, lives=-1):
        super().__init__(fs.LocalFileSystem(), "store:")
        self.lives = lives

    def change(self):
        if self.lives == 0:
            raise Died
        self.lives -= 1

    def write(self, path, data):
        self.change()
        super().write(path, data)

    def delete(self, path):
        if self.exists(path):
            self.change()
            super().delete(path)

    def rename(self, source, target):
        if self.entry(source).is_folder:
            super().rename(source, target)
        else:
            self.write(target, self.read(source))
            self.delete(source)


def publish(store, target, text, overwrite=True):
    engine = LocalEngine()
    engine.locate = lambda path: (store, path)
    with engine.publish(target, "run", overwrite=overwrite) as staging:
        store.make_folder(f"{staging.path}/table")
        for part in (f"{text}-1", f"{text}-2"):
            store.write(f"{staging.path}/table/{part}", b"")
        staging.summary = {"format_version": 1, "kind": "run", "text": text}


def whole(target):
    summary, folder = read_summary(ObjectStore(), target, "run")
    parts = [entry.name for entry in ObjectStore().children(f"{folder}/table")]
    assert parts == [f"{summary['text']}-1", f"{summary['text']}-2"]
    return summary["text"]


@pytest.mark.parametrize("target", ["store://bucket", "store://host:8020/", "store:/", "/"])
def test_a_root_is_refused_before_anything_is_written(target):
    store = ObjectStore(lives=0)
    with pytest.raises(InputError, match="name a path inside it"):
        publish(store, target, "text")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_without_atomic_renames_a_kill_still_loses_nothing(tmp_path, sizes):
    sizes.lock_beat_seconds = 0.002
    target, survivors = f"store:{tmp_path}/run", set()
    for lives in range(100):
        publish(ObjectStore(), target, "old")
        try:
            publish(ObjectStore(lives), target, "new")
            break
        except Died:
            pass
        if (tmp_path / "run" / "summary.json").exists():
            whole(target)
        with pytest.raises(InputError, match="exists"):
            publish(ObjectStore(), target, "third", overwrite=False)
        survivors.add(whole(target))
        assert listing(tmp_path) == ["run"]
    assert (whole(target), survivors) == ("new", {"old", "new"})


def test_a_live_lease_turns_a_second_run_away(tmp_path, sizes):
    sizes.lock_beat_seconds = 0.1
    path = f"store:{tmp_path}/lock"
    with locks.locked(ObjectStore(), path) as own:
        with pytest.raises(RunError, match="another run"), locks.locked(ObjectStore(), path):
            pass
        own()
    assert listing(tmp_path) == []
