"""Long calls to HiGHS run in a child process, which changes no result and can be stopped."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from persincent_spark import RunError, solve
from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.child import call_in_child
from tests.allocation.hard_limits import MEASURES, hard_limits, long_search
from tests.deployment.clusters import wait_for
from tests.support import CASES, environment

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def in_children(monkeypatch):
    """The name of SciPy's function in each call that went to a child."""
    names = []

    def recorded(call, name):
        names.append(call.func.__name__)
        return call_in_child(call, name)

    monkeypatch.setattr(highs, "call_in_child", recorded)
    return names


def test_a_small_solve_starts_no_process(in_children):
    run = solve(CASES / "commuters.csv", 5, limits=[{"measure": "shifted", "max": 1}], exact=True)
    assert (run.summary.welfare_gain, in_children) == (10, [])


def test_a_call_that_was_cut_short_gives_the_result_of_an_uncut_one(in_children, sizes):
    table, limits = hard_limits(30)
    uses = table.loc[table.alternative == "move", MEASURES].to_numpy(float).T
    cost, upper, caps = -uses.sum(axis=0), np.ones(30), limits["max"].to_numpy(float)
    no_rows = highs.sparse().csr_array((0, 30))

    def results(short_seconds):
        sizes.highs_seconds_in_process = short_seconds
        whole = highs.solve_integer(cost, upper, 30, uses, caps, node_limit=20)
        return whole, highs.solve_linear(cost, upper, uses, caps, no_rows)

    here, there = results(3600), results(0)
    assert in_children == ["milp", "linprog"]
    assert (here[0].nodes, here[0].is_finished) == (20, False)
    np.testing.assert_equal(there, here)


def test_a_child_that_fails_or_is_killed_is_a_failed_run():
    with pytest.raises(RunError, match=r"the call failed with status 1: ValueError: .*'x'"):
        call_in_child(partial(int, "x"), "the call")
    with pytest.raises(RunError, match="the call was ended by signal 9"):
        call_in_child(partial(signal.raise_signal, signal.SIGKILL), "the call")


def test_what_a_child_prints_is_dropped(capfd):
    assert call_in_child(partial(os.write, 1, b"Highs"), "the call") == 5
    assert capfd.readouterr() == ("", "")


def process_state(pid):
    """Its state, its parent and its seconds on a core."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return "gone", 0, 0
    return fields[0], int(fields[1]), int(fields[11]) / os.sysconf("SC_CLK_TCK")


def busy_children(parent, seconds):
    states = {int(path.name): process_state(path.name) for path in Path("/proc").glob("[0-9]*")}
    return [pid for pid, (_, its, used) in states.items() if its == parent and used >= seconds]


@on_linux
@pytest.mark.cluster
@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_ends_a_long_search(number, status, tmp_path):
    out = tmp_path / "out" / "run"
    command = [sys.executable, "-m", "persincent_spark", *long_search(tmp_path), "--out", out]
    # A shell starts a background job with Ctrl-C ignored, and children inherit that.
    heeding = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        command, env=environment(), start_new_session=True, preexec_fn=heeding
    )
    try:
        wait_for(lambda: busy_children(process.pid, seconds=3))
        (search,) = busy_children(process.pid, seconds=3)
        process.send_signal(number)
        assert process.wait(timeout=60) == status
        wait_for(lambda: process_state(search)[0] in ("gone", "Z"), seconds=60)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    if number != signal.SIGKILL:
        assert list(tmp_path.glob("out/*")) == []
