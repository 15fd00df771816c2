"""A directory as a read-only S3 bucket on loopback, which counts what it serves and can be slow.

moto reads a whole object for each range, and would itself be what is measured.
"""

from __future__ import annotations

import multiprocessing
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

_TIME = "2024-01-01T00:00:00.000Z", "Mon, 01 Jan 2024 00:00:00 GMT"


class Bucket:
    """Serves `root` from a process of its own. Start it before any library starts threads."""

    def __init__(self, root: Path) -> None:
        context = multiprocessing.get_context("fork")
        # Requests, bytes, and the seconds that each request is held up.
        self.figures = figures = context.Array("d", 3)

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def log_message(self, *_: Any) -> None:
                pass

            def do_GET(self) -> None:
                time.sleep(figures[2])
                url = urlsplit(self.path)
                path, query = root / unquote(url.path).partition("/bucket/")[2], parse_qs(url.query)
                if "list-type" in query:
                    listing = _listing(root, query.get("prefix", [""])[0], "delimiter" in query)
                    self.start(200, len(listing))
                    self.wfile.write(listing)
                elif not path.is_file():
                    self.start(404, 0)
                else:
                    self.send_file(path)

            def send_file(self, path: Path) -> None:
                size, asked = path.stat().st_size, self.headers.get("Range", "")
                first, _, last = asked.removeprefix("bytes=").partition("-")
                start = int(first) if first else max(0, size - int(last or size))
                end = min(size, int(last) + 1) if first and last else size
                place = f"bytes {start}-{end - 1}/{size}" if asked else ""
                self.start(206 if asked else 200, end - start, place)
                if self.command == "GET":
                    with path.open("rb") as file:
                        self.connection.sendfile(file, start, end - start)

            def start(self, status: int, size: int, place: str = "") -> None:
                with figures.get_lock():
                    figures[0] += 1
                    figures[1] += size * (self.command == "GET")
                self.send_response(status)
                headers = {"Content-Length": str(size), "Content-Range": place}
                for name, value in (headers | {"ETag": '"1"', "Last-Modified": _TIME[1]}).items():
                    if value:
                        self.send_header(name, value)
                self.end_headers()

            do_HEAD = do_GET

        ThreadingHTTPServer.request_queue_size = 1024
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.endpoint = f"http://127.0.0.1:{server.server_port}"
        context.Process(target=server.serve_forever, daemon=True).start()

    def reset(self, delay: float) -> None:
        self.figures[:] = [0, 0, delay]

    def served(self) -> tuple[int, int]:
        """Return the requests and the bytes since the last reset."""
        return int(self.figures[0]), int(self.figures[1])


def _listing(root: Path, prefix: str, is_shallow: bool) -> bytes:
    entries = []
    for path in sorted((root / prefix).glob("*" if is_shallow else "**/*")):
        key = path.relative_to(root)
        if path.is_file():
            about = f"<Size>{path.stat().st_size}</Size><LastModified>{_TIME[0]}</LastModified>"
            entries.append(f'<Contents><Key>{key}</Key>{about}<ETag>"1"</ETag></Contents>')
        elif is_shallow:
            entries.append(f"<CommonPrefixes><Prefix>{key}/</Prefix></CommonPrefixes>")
    return f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode()
