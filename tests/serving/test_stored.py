"""A stored pacer of version 3 and a ledger of version 1 open whole. Never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest

from persincent_spark import Pacer
from tests.compatibility.test_releases import assert_holds

STORED = Path(__file__).with_name("version_3")
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", ["pacer.json", "week.db"])
def test_it_goes_on(name, tmp_path):
    with Pacer.load(shutil.copy(STORED / name, tmp_path)) as pacer:
        assert_holds([pacer.arrived, pacer.spent, pacer.used], EXPECTED["state"])
        for who, alternative in EXPECTED["offers"]:
            assert pacer.choose(who, {}, group=0, country="DE") == alternative
        for who, paid in EXPECTED["open"]:
            pacer.settle(who, paid)
        assert_holds([pacer.spent, pacer.used], EXPECTED["settled"])
        assert pacer.choose(999, {"ship": (3, 99, 0.5)}, at=100, group=0, country="DE") == "ship"
