import os
from dataclasses import asdict

import pytest
from hypothesis import HealthCheck, settings

from persincent_spark.cli.main import main
from persincent_spark.engines.spark import session
from persincent_spark.sizes import SIZES
from tests.support import Result

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# For every JVM that tests start: small jobs never repay the optimising compiler. Without it
# the code cache shrinks to 48 MB, which is too little for Spark.
os.environ.setdefault("JDK_JAVA_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m")


def pytest_collection_modifyitems(items):
    problem = None if os.environ.get("CI") else session.java_problem()
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker("spark")
        if problem and item.get_closest_marker("spark"):
            item.add_marker(pytest.mark.skip(reason=problem))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One session for all tests. `engine="spark"` finds it as the active one."""
    yield session.find(
        master="local[2]",
        settings={
            "spark.driver.memory": "2g",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        },
    )
    session.stop_started()


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    """The name of each engine in turn."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def sizes():
    """The package's sizes, for a test to change. They are put back afterwards."""
    before = asdict(SIZES)
    yield SIZES
    for name, value in before.items():
        setattr(SIZES, name, value)


@pytest.fixture
def cli(capsys):
    """Run `persincent ARGS` in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run
