"""URIs of remote files. A key is literal: `%`, `?` and `#` in it are characters like any other."""

import os
import re
from urllib.parse import quote, urlencode, urlsplit

from persincent_spark.errors import InputError

S3 = ("s3", "s3a", "s3n")
OBJECT_STORES = (*S3, "gs", "abfs", "abfss")  # Arrow reaches these with no JVM
_AZURE = re.compile(r"(?i)abfss?://(?:[\w-]+@)?(\w+)\.(?:dfs|blob)\.core\.windows\.net")
_URI = re.compile(r"([^:]+:(?://[^/]*)?)/*(.*)", re.DOTALL)


def scheme_of(uri: str) -> str:
    """What comes before the colon."""
    return uri.partition(":")[0].lower()


def split_uri(uri: str) -> tuple[str, str]:
    """The root, such as `s3://bucket`, and the key below it, without empty parts, `.` or `..`."""
    root, rest = _URI.findall(uri)[0]
    authority = root.partition("://")[2]
    if scheme_of(uri) in OBJECT_STORES and not authority:
        raise InputError(f"{uri} names no bucket: write {scheme_of(uri)}://BUCKET/PATH")
    if re.search(r"[*?]|(?<!^)\[", authority):  # an IPv6 address starts with a bracket
        raise InputError(f"{uri} has a pattern in place of a bucket or host: name one")
    parts: list[str] = []
    for part in rest.split("/"):
        if part == "..":
            if not parts:
                raise InputError(f"{uri} leads out of {root}")
            parts.pop()
        elif part not in ("", "."):
            parts.append(part)
    return root, "/".join(parts)


def s3_endpoint() -> str | None:
    """The S3 server that the environment names in place of Amazon's."""
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def azure_container(root: str) -> str:
    """The container in a root such as `abfs://CONTAINER@ACCOUNT.dfs.core.windows.net`, if any."""
    return urlsplit(root).username or ""


def azure_account(root: str) -> dict[str, str] | None:
    """Arrow's arguments for the Azure account of `root`, if the environment has its key.

    Arrow itself reads neither a key nor an endpoint from the environment.
    """
    parts = os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";")
    given = dict(part.split("=", 1) for part in parts if "=" in part)
    named = _AZURE.fullmatch(root)
    if not named or named[1] != given.get("AccountName") or "AccountKey" not in given:
        return None
    account = {"account_name": named[1], "account_key": given["AccountKey"]}
    endpoint = urlsplit(given.get("BlobEndpoint", ""))
    if endpoint.path.strip("/"):  # an emulator, which has the account in the path
        for service in ("blob", "dfs"):
            account[f"{service}_storage_scheme"] = endpoint.scheme
            account[f"{service}_storage_authority"] = endpoint.netloc
    return account


def encoded(uri: str) -> str:
    """The URI for a library that decodes it, with S3 under its usual scheme."""
    root, key = split_uri(uri)
    return re.sub(r"(?i)^s3[an]?:", "s3:", root) + "/" + quote(key)


def for_arrow(uri: str) -> str:
    """The URI for `pyarrow.fs`. Given an endpoint, Arrow does not ask Amazon for the region."""
    endpoint = s3_endpoint()
    if scheme_of(uri) not in S3 or not endpoint:
        return encoded(uri)
    scheme, _, host = endpoint.rstrip("/").rpartition("://")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    settings = {"scheme": scheme or "https", "endpoint_override": host}
    if region:
        settings["region"] = region
    return f"{encoded(uri)}?{urlencode(settings)}"
