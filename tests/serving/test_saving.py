"""Threads that save one pacer."""

from concurrent.futures import ThreadPoolExecutor

from persincent_spark import Pacer, solve
from tests.support import FAULTS


def test_four_threads_save_one_pacer(tmp_path):
    pacer = solve(FAULTS / "monday.csv", 150).policy().paced(150, 200)
    path = tmp_path / "pacer.json"

    def serve(individual):
        pacer.choose(individual, {"voucher": (1, 9)})
        arrived = pacer.arrived
        pacer.save(path, overwrite=True)
        return Pacer.load(path).arrived >= arrived

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(serve, range(200)))
    assert Pacer.load(path).to_dict() == pacer.to_dict() and pacer.arrived == 200
    assert [each.name for each in tmp_path.iterdir()] == ["pacer.json"]
