"""gcp-storage-emulator on a port of loopback, with what Arrow needs and the emulator lacks.

That is threads, `includeTrailingDelimiter`, objects whose names end in a slash, and tokens.
It runs in an environment of its own.
"""

import sys
import threading
from functools import partial
from http.server import ThreadingHTTPServer

from gcp_storage_emulator import server
from gcp_storage_emulator.handlers import objects
from gcp_storage_emulator.storage import Storage


class Objects(Storage):
    def _object_path(self, bucket_name, file_name):
        return f"{bucket_name}/{file_name.encode().hex()}"  # `a/` and `a` are two objects

    def _bucket_soft_delete_retention_seconds(self, bucket_name):
        return 0

    def _write_config_to_file(self):
        """Nothing outlives the process."""


def listing(request, response, storage):
    bucket = request.params["bucket_name"]
    if bucket not in storage.buckets:
        objects.ls(request, response, storage)
        return
    query = {name: values[0] for name, values in request.query.items()}
    items, prefixes = storage.get_file_list(bucket, query.get("prefix"), query.get("delimiter"))
    if query.get("includeTrailingDelimiter") == "true":
        items += [
            each for name, each in storage.objects.get(bucket, {}).items() if name in prefixes
        ]
    response.json({"kind": "storage#objects", "prefixes": prefixes, "items": items})


def put(request, response, storage):
    """For the tests themselves. The emulator's simple upload takes no empty object."""
    bucket, name, data = request.params["bucket"], request.query["name"][0], request.data or b""
    described = objects._make_object_resource(
        request.base_url, bucket, name, "application/octet-stream", str(len(data))
    )
    storage.create_file(bucket, name, data, objects._checksums(data, described))


def token(request, response, storage):
    response.json({"access_token": "dummy", "token_type": "Bearer", "expires_in": 3600})


def one_at_a_time(handler, turn):
    def handle(request, response, storage):
        request.data  # noqa: B018 (a slow client must not hold up the others)
        with turn:
            handler(request, response, storage)

    return handle


if __name__ == "__main__":
    turn = threading.Lock()
    routes = [
        (r"^/token$", {"POST": token}),
        (r"^/put/(?P<bucket>[-\w]+)$", {"POST": put}),
        (r"^/storage/v1/b/(?P<bucket_name>[-.\w]+)/o$", {"GET": listing}),
        *server.HANDLERS,
    ]
    server.HANDLERS = [
        (route, {method: one_at_a_time(each, turn) for method, each in handlers.items()})
        for route, handlers in routes
    ]
    handler = partial(server.RequestHandler, Objects(use_memory_fs=True))
    with ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), handler) as httpd:
        print("listening", flush=True)
        httpd.serve_forever()
