"""A file's SHA-256, against the example of FIPS 180-2."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from pyarrow import fs

from persincent_spark.storage import files
from persincent_spark.storage.hadoop import HadoopStorage

MILLION_A = "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0"


@pytest.mark.parametrize(
    "kind", ["local", "arrow", pytest.param("hadoop", marks=pytest.mark.spark)]
)
def test_several_threads_get_the_published_digest(kind, tmp_path, request, sizes):
    sizes.storage_block_bytes = 300_000
    (tmp_path / "a").write_bytes(b"a" * 1_000_000)
    store, path = files.LocalStorage(), f"{tmp_path}/a"
    if kind == "arrow":
        store, path = files.ArrowStorage(fs.LocalFileSystem(), "x://y", str(tmp_path)), "x://y/a"
    elif kind == "hadoop":
        store = HadoopStorage(request.getfixturevalue("spark"), path := f"file:{path}")
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(store.sha256, [path] * 8)) == {MILLION_A}
    with pytest.raises(OSError, match="absent"):
        store.sha256(f"{path}bsent")
