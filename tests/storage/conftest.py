"""Object stores on loopback, and an environment in which no client looks for any other."""

import os
import re
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from persincent_spark.engines.spark import connectors
from tests.deployment.clusters import free_port, server
from tests.storage import emulators
from tests.storage.relay import relay_to
from tests.support import environment


@dataclass
class Bucket:
    """Filled and listed by boto3, which shares no code with the client under test."""

    client: Any
    name: str
    log: Path

    @property
    def uri(self):
        return f"s3://{self.name}"

    def buckets(self):
        return sorted(each["Name"] for each in self.client.list_buckets()["Buckets"])

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)
        return f"{self.uri}/{key}"

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def files(self):
        found = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        return sorted(each["Key"] for each in found if not each["Key"].endswith("/"))

    def requests(self):
        """The path and query of each request that the server has had, for any bucket."""
        return re.findall(r"(?:GET|HEAD|PUT|POST|DELETE) (\S+) HTTP", self.log.read_text())


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    log, port = tmp_path_factory.mktemp("s3") / "server.log", free_port()
    words = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with server(words, log, "Running on", environment(AWS_EC2_METADATA_DISABLED="true")):
        yield f"http://127.0.0.1:{port}", log


@pytest.fixture
def plain_install(monkeypatch):
    """No sign of a Spark that someone has set up."""
    for name in (*connectors._SET_UP, "SPARK_HOME", "DATABRICKS_RUNTIME_VERSION"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def no_cloud(plain_install, monkeypatch, sizes):
    """None of the user's own credentials or proxies, and locks that soon go stale."""
    for name in list(os.environ):
        is_cloud = name.startswith(("AWS_", "AZURE_", "CLOUD_STORAGE_", "GOOGLE_"))
        if is_cloud or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    sizes.lock_beat_seconds = 0.5
    sizes.lock_stale_beats = 1


@pytest.fixture
def bucket(s3_server, no_cloud, monkeypatch):
    """A new bucket. Child processes inherit the environment too."""
    endpoint, log = s3_server
    for name, value in {
        "ENDPOINT_URL": endpoint,
        "REGION": "us-east-1",
        "DEFAULT_REGION": "us-east-1",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    import boto3

    client, name = boto3.client("s3", endpoint_url=endpoint), f"data-{uuid.uuid4().hex[:8]}"
    client.create_bucket(Bucket=name)
    return Bucket(client, name, log)


@pytest.fixture(scope="session")
def gcs_server(tmp_path_factory):
    with emulators.gcs_server(tmp_path_factory.mktemp("gcs")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def azure_server(tmp_path_factory):
    # Azurite answers 100 to a request without a body, which the relay does not.
    with (
        emulators.azure_server(tmp_path_factory.mktemp("azure")) as endpoint,
        relay_to(endpoint) as relay,
    ):
        yield relay


@pytest.fixture
def gcs(gcs_server, no_cloud, monkeypatch, tmp_path):
    """A new bucket of GCS."""
    for name, value in emulators.gcs_variables(gcs_server, tmp_path).items():
        monkeypatch.setenv(name, value)
    made = emulators.GcsBucket(gcs_server, f"data-{uuid.uuid4().hex[:8]}")
    made.create()
    return made


@pytest.fixture
def azure(azure_server, no_cloud, monkeypatch):
    """A new container, in an account without a hierarchical namespace."""
    for name, value in emulators.azure_variables(azure_server.endpoint).items():
        monkeypatch.setenv(name, value)
    made = emulators.AzureContainer(azure_server.endpoint, f"data-{uuid.uuid4().hex[:8]}")
    made.create()
    return made
