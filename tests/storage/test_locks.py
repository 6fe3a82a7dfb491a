"""The lock on a remote store, when the store fails."""

import pytest
from pyarrow import fs

from persincent_spark import RunError
from persincent_spark.storage import locks
from persincent_spark.storage.files import ArrowStorage


class Failing(ArrowStorage):
    """Its next reads give these answers, or raise them."""

    def __init__(self, *answers):
        super().__init__(fs.LocalFileSystem(), "store:")
        self.answers = list(answers)

    def read(self, path):
        answer = self.answers.pop(0) if self.answers else super().read(path)
        if isinstance(answer, Exception):
            raise answer
        return answer


@pytest.fixture
def lock(tmp_path, sizes):
    sizes.lock_beat_seconds = 0.01
    return tmp_path / "lock"


def test_a_lock_that_cannot_be_read_is_not_taken(lock):
    lock.write_bytes(b"another run's")
    store = Failing(*[OSError("503 Slow Down")] * locks.READ_TRIES)
    with pytest.raises(OSError, match="Slow Down"), locks.locked(store, f"store:{lock}"):
        pass
    assert lock.read_bytes() == b"another run's"


@pytest.mark.parametrize("answer", [OSError("503 Slow Down"), b""])
def test_one_bad_read_does_not_hide_a_live_holder(answer, lock):
    lock.write_bytes(b"another run's")
    for answers in ([answer, b"first beat"], [b"first beat", answer]):
        store = Failing(*answers)
        with pytest.raises(RunError, match="another run"), locks.locked(store, f"store:{lock}"):
            pass


def test_one_bad_read_does_not_cost_the_holder_its_lock(lock):
    with locks.locked(store := Failing(), f"store:{lock}") as own:
        store.answers.append(OSError("503 Slow Down"))
        own()
    assert not lock.exists()
