"""A file that proves a verification passed, for schedulers that cannot trust an exit status."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from persincent_spark.analysis.verification import Verification
from persincent_spark.api.verify import verify
from persincent_spark.documents import parse_json
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError
from persincent_spark.storage.files import Storage
from persincent_spark.storage.publish import FORMAT_VERSION, publish_file, to_json
from persincent_spark.tables.sources import engine_for

KIND = "verification"


def verify_with_receipt(
    run: str, path: str, options: EngineOptions, keywords: Mapping[str, Any]
) -> Verification:
    """Remove an earlier receipt at `path`, verify `run`, and write a new one only if it passes."""
    with engine_for(run, options, path) as engine:
        store, target = engine.locate(path)
        if store.exists(target) and not _is_receipt(store, target):
            raise InputError(f"{target} exists and is not a receipt, so it will not be replaced")
        store.delete(target)
        if result := verify(run, **keywords):
            about = {"format_version": FORMAT_VERSION, "kind": KIND, "run": engine.locate(run)[1]}
            with publish_file(store, target) as file:
                file.write(
                    to_json(about | {"run_id": keywords["run_id"]} | asdict(result)).encode()
                )
    return result


def _is_receipt(store: Storage, path: str) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError), store.open(path) as file:
        return bool(parse_json(file.read(1 << 16))["kind"] == KIND)
    return False
