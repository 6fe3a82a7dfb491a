"""An HTTP relay on loopback, which can answer in place of the store behind it."""

import http.client
import re
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

CODES = {400: "InvalidRequest", 403: "AccessDenied", 503: "SlowDown"}


def answering(status, pattern=""):
    """For `refuses`: this status for each request whose method and path match."""
    return lambda request, _: status if re.search(pattern, request) else None


class Quiet(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self, status, content, headers=()):
        self.send_response_only(status)
        headers = {"content-length": len(content), **dict(headers), "connection": "close"}
        for name, value in headers.items():
            self.send_header(name, value)
        with suppress(ConnectionError):
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(content)


class _Relay(Quiet):
    def handle_expect_100(self):
        """Not for an empty body: Azure's client misreads an answer that follows a 100 at once."""
        return self.headers.get("Content-Length") == "0" or super().handle_expect_100()

    def body(self):
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while size := int(self.rfile.readline(), 16):
            chunks.append(self.rfile.read(size))
            self.rfile.readline()
        self.rfile.readline()
        return b"".join(chunks)

    def relay(self):
        body = self.body()
        if status := self.server.refuses(f"{self.command} {unquote(self.path)}", self.headers):
            self.answer(status, f"<Error><Code>{CODES[status]}</Code></Error>".encode())
            return
        with closing(http.client.HTTPConnection(self.server.behind, timeout=60)) as behind:
            behind.request(self.command, self.path, body, _end_to_end(self.headers))
            answer = behind.getresponse()
            self.answer(answer.status, answer.read(), _end_to_end(answer.headers))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def _end_to_end(headers):
    named = {name.lower(): value for name, value in headers.items()}
    return {name: named[name] for name in named.keys() - {"expect", "transfer-encoding"}}


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.endpoint = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def relay_to(endpoint):
    """Set its `refuses` to a function from a request and its headers to a status, or None."""
    with serving(_Relay) as server:
        server.behind, server.refuses = endpoint.removeprefix("http://"), answering(None)
        yield server
