"""GCS and Azure on loopback, and environments in which no client looks for any other server.

Stores are filled and listed over plain HTTP, which shares no code with the client under test.
"""

import base64
import hmac
import json
import os
from contextlib import contextmanager
from dataclasses import dataclass
from email.utils import formatdate
from urllib.parse import quote
from xml.etree import ElementTree

import requests

from tests.deployment.clusters import free_port, server
from tests.deployment.environments import new_environment, succeed
from tests.support import ROOT

ACCOUNT, KEY = "account", base64.b64encode(b"a dummy key").decode()


def gcs_variables(endpoint, folder):
    """Dummy credentials, whose tokens and metadata would come from `endpoint` too."""
    dummies = dict.fromkeys(("client_id", "client_secret", "refresh_token"), "dummy")
    user = {"type": "authorized_user", "token_uri": f"{endpoint}/token", **dummies}
    (path := folder / "gcs-credentials.json").write_text(json.dumps(user))
    return {
        "CLOUD_STORAGE_EMULATOR_ENDPOINT": endpoint,
        "GOOGLE_APPLICATION_CREDENTIALS": str(path),
        "GCE_METADATA_ROOT": endpoint.removeprefix("http://"),
    }


def azure_variables(endpoint):
    """A dummy key. Without it, the client may try only the environment, and no metadata server."""
    return {
        "AZURE_STORAGE_CONNECTION_STRING": (
            f"AccountName={ACCOUNT};AccountKey={KEY};BlobEndpoint={endpoint}/{ACCOUNT};"
        ),
        "AZURE_TOKEN_CREDENTIALS": "EnvironmentCredential",
        "AZURE_AUTHORITY_HOST": endpoint,
        **dict.fromkeys(("AZURE_TENANT_ID", "AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET"), "dummy"),
    }


@contextmanager
def gcs_server(folder):
    scripts, variables = new_environment(folder / "env", ["gcp-storage-emulator==2026.7.19"])
    port = free_port()
    words = [scripts / "python", ROOT / "tests" / "storage" / "gcs_server.py", port]
    with server(words, folder / "server.log", "listening", variables):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def azure_server(folder):
    quiet = ("--no-audit", "--no-fund", "--no-update-notifier", "--ignore-scripts")
    succeed("npm", "install", *quiet, "--prefix", folder, "azurite@3.35.0", env=os.environ)
    port = free_port()
    words = [folder / "node_modules" / ".bin" / "azurite-blob", "--blobHost", "127.0.0.1"]
    words += ["--blobPort", port, "--disableTelemetry", "--inMemoryPersistence"]
    words += ["--skipApiVersionCheck", "--silent"]
    variables = {"PATH": os.environ["PATH"], "AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"}
    with server(words, folder / "server.log", "successfully listens", variables):
        yield f"http://127.0.0.1:{port}"


@dataclass
class GcsBucket:
    endpoint: str
    name: str

    @property
    def uri(self):
        return f"gs://{self.name}"

    def _send(self, method, path, **options):
        answer = requests.request(method, self.endpoint + path, timeout=60, **options)
        answer.raise_for_status()
        return answer

    def create(self):
        self._send("POST", "/storage/v1/b", json={"name": self.name})

    def buckets(self):
        return sorted(each["name"] for each in self._send("GET", "/storage/v1/b").json()["items"])

    def put(self, key, content):
        self._send("POST", f"/put/{self.name}", params={"name": key}, data=content)
        return f"{self.uri}/{key}"

    def get(self, key):
        return self._send("GET", f"/download/storage/v1/b/{self.name}/o/{quote(key, '')}").content

    def files(self):
        found = self._send("GET", f"/storage/v1/b/{self.name}/o").json()["items"]
        return sorted(each["name"] for each in found if not each["name"].endswith("/"))


@dataclass
class AzureContainer:
    endpoint: str
    name: str

    @property
    def uri(self):
        return f"abfss://{self.name}@{ACCOUNT}.dfs.core.windows.net"

    def _send(self, method, path, data=b"", **query):
        """A request that is signed with the account's key."""
        data = data.encode() if isinstance(data, str) else data
        path = quote(f"/{ACCOUNT}/{path}")
        headers = {
            "x-ms-blob-type": "BlockBlob",
            "x-ms-date": formatdate(usegmt=True),
            "x-ms-version": "2021-08-06",
        }
        standard = ["", "", str(len(data) or ""), *[""] * 8]  # of these headers, only the length
        lines = [method, *standard, *(f"{name}:{value}" for name, value in headers.items())]
        lines += [f"/{ACCOUNT}{path}", *(f"{name}:{query[name]}" for name in sorted(query))]
        signature = hmac.digest(base64.b64decode(KEY), "\n".join(lines).encode(), "sha256")
        headers["Authorization"] = f"SharedKey {ACCOUNT}:{base64.b64encode(signature).decode()}"
        answer = requests.request(
            method, self.endpoint + path, params=query, data=data, headers=headers, timeout=60
        )
        answer.raise_for_status()
        return answer.content

    def _names(self, path, **query):
        listing = ElementTree.fromstring(self._send("GET", path, comp="list", **query))
        return sorted(name.text for name in listing.iter("Name"))

    def create(self):
        self._send("PUT", self.name, restype="container")

    def buckets(self):
        return self._names("")

    def put(self, key, content):
        self._send("PUT", f"{self.name}/{key}", content)
        return f"{self.uri}/{key}"

    def get(self, key):
        return self._send("GET", f"{self.name}/{key}")

    def files(self):
        return [name for name in self._names(self.name, restype="container") if name[-1] != "/"]
