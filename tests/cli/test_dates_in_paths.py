"""A mistyped date in a path would make each day's run replace the last."""

import pytest

from tests.support import CASES

SOLVE = ("solve", CASES / "commuters.csv", "--budget", 5, "--date", "2026-01-06", "--overwrite")


@pytest.mark.parametrize(
    ("written", "remedy"),
    [
        ("{date:YYYY-MM-DD}", "%Y for the year"),
        ("{date:%Y-%M-%d}", "%m for the month"),
        ("{yesterday:%Y%m%d%H}", "not the format of a day"),
        ("{Date}", "write {date}"),
        ("{today}", "write {date}"),
        ("{{ ds }}", "write {date}"),
    ],
)
def test_a_mistyped_date_is_refused(written, remedy, cli, tmp_path):
    result = cli(*SOLVE, "--out", tmp_path / written)
    assert (result.status, remedy in result.err) == (2, True), result.err
    assert list(tmp_path.iterdir()) == []


def test_formats_of_a_day_and_other_braces_are_accepted(cli, tmp_path):
    assert cli(*SOLVE, "--out", tmp_path / "{north} {date:%G-W%V} {yesterday:%F}").status == 0
    assert [path.name for path in tmp_path.iterdir()] == ["{north} 2026-W02 2026-01-05"]
