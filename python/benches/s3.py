"""moto's S3 server on loopback, with a log of requests and faults to order. Tests use it too."""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow.fs
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.wrappers import Response

if TYPE_CHECKING:
    from wsgiref.types import StartResponse, WSGIEnvironment

SECRET = "dummy-secret-key"
_CODES = {
    403: "AccessDenied",
    200: "InternalError",
    400: "ExpiredToken",
    500: "InternalError",
    503: "SlowDown",
}


def filesystem(port: int, **options: Any) -> Any:
    """Return a client that has no reason to ask any other address for anything."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    return pyarrow.fs.S3FileSystem(
        endpoint_override=f"127.0.0.1:{port}",
        scheme="http",
        region="us-east-1",
        access_key="dummy-access-key",
        secret_key=SECRET,
        **{"request_timeout": 120, **options},
    )


@dataclass
class Fault:
    """What befalls the next `times` requests whose line matches `pattern`.

    `effect` is an HTTP status, "cut", "flip" or "late" for the body, or a function to call first.
    """

    pattern: str
    effect: int | str | Callable[[], object]
    times: int = 10**9


class _Quiet(WSGIRequestHandler):
    def log(self, *_: object) -> None:
        pass


class Server:
    def __init__(self) -> None:
        self.requests: list[str] = []
        self.faults: list[Fault] = []
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self._http = make_server("127.0.0.1", 0, self._serve, threaded=True, request_handler=_Quiet)
        self.port = self._http.server_port
        threading.Thread(target=self._http.serve_forever, daemon=True).start()

    def bucket(self, name: str) -> str:
        filesystem(self.port, allow_bucket_creation=True).create_dir(name)
        return f"s3://{name}"

    def seen(self, pattern: str) -> list[str]:
        """Return the matching requests, each a line such as `GET /bucket/key?query`."""
        return [line for line in self.requests if re.search(pattern, line)]

    def stop(self) -> None:
        self._http.shutdown()
        self._http.server_close()

    def _effect_on(self, line: str) -> int | str | Callable[[], object] | None:
        with self._lock:
            self.requests.append(line)
            for fault in self.faults:
                if fault.times > 0 and re.search(fault.pattern, line):
                    fault.times -= 1
                    return fault.effect
        return None

    def _serve(self, request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        line = f"{request['REQUEST_METHOD']} {request['PATH_INFO']}?{request['QUERY_STRING']}"
        effect = self._effect_on(line.rstrip("?"))
        if callable(effect):
            effect()
        if isinstance(effect, int):
            body = f"<Error><Code>{_CODES[effect]}</Code><Message>injected</Message></Error>"
            return Response(body, effect, mimetype="application/xml")(request, start)
        answer = self._moto(request, start)
        if effect == "late":
            time.sleep(4)
            return answer
        return _spoil(b"".join(answer), effect) if isinstance(effect, str) else answer


def _spoil(body: bytes, how: str) -> Iterator[bytes]:
    half = len(body) // 2
    yield body[:half]
    if how == "cut":
        raise ConnectionError  # The server takes it for a client that left, and hangs up.
    yield bytes([body[half] ^ 1]) + body[half + 1 :]
