"""Before 1.15, SciPy lets no other thread run during a search. The lock on S3 must live."""

import shutil
import subprocess

import pytest

from tests.allocation.hard_limits import long_search
from tests.deployment.clusters import wait_for
from tests.deployment.environments import new_environment
from tests.support import CASES, environment

BEATS = 6  # the first few may come before the search


@pytest.mark.cluster
def test_a_rival_is_turned_away_during_a_long_search_on_an_old_scipy(bucket, cli, tmp_path, sizes):
    sizes.lock_stale_beats = 60  # 30 s, as by default
    scripts, _ = new_environment(tmp_path / "env", ["scipy==1.14.*", "pandas", "pyarrow", "rich"])
    out, seen = f"{bucket.uri}/run", set()
    command = [scripts / "python", "-m", "persincent_spark", *long_search(tmp_path), "--out", out]

    def has_beaten():
        assert first.poll() is None
        if ".run.lock" in bucket.files():
            seen.add(bucket.get(".run.lock"))
        return len(seen) > BEATS

    with subprocess.Popen(command, env=environment()) as first:
        try:
            wait_for(has_beaten)
            rival = cli("solve", CASES / "commuters.csv", "--budget", 5, "--out", out)
            first.terminate()
            assert first.wait(timeout=60) == 143
        finally:
            first.kill()
    assert (rival.status, "another run is writing" in rival.err) == (1, True)
    assert bucket.files() == []
    shutil.rmtree(tmp_path / "env")
