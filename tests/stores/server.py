"""An S3 server on loopback that counts requests, and can fail or hold any of them."""

import io
import itertools
import threading
import uuid
from collections import defaultdict
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote

from tests.stores.bucket import Bucket, copy_source, error

KEY, SECRET, REGION = "dummy-access-key", "dummy/secret+key", "us-east-1"
#: No client tries again after this one. Like Amazon's, the message names the key.
REFUSED = error(400, "Injected", f"Refused to {KEY}")
SLOW_DOWN = error(503, "SlowDown", "Please reduce your request rate.")


@dataclass(frozen=True)
class Request:
    #: The HTTP method; LIST; COPY; or for an upload in steps, PART and then COMPLETE.
    kind: str
    key: str
    #: The bytes that were sent, or for a copy, copied.
    size: int

    @property
    def writes(self):
        return self.kind not in ("GET", "HEAD", "LIST")


class Store:
    def __init__(self):
        self._buckets, self._lock = defaultdict(Bucket), threading.RLock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.answer, self._server.handle_error = self._answer, lambda *_: None
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"
        self.new_bucket()
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self):
        self._server.shutdown()

    @property
    def environment(self):
        """What pins pyarrow to this server."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_REGION": REGION,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @property
    def properties(self):
        """What pins S3A to this server."""
        own = {
            "endpoint": self.endpoint,
            "endpoint.region": REGION,
            "path.style.access": "true",
            "connection.ssl.enabled": "false",
            "access.key": KEY,
            "secret.key": SECRET,
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "attempts.maximum": "0",
            "retry.limit": "0",
            "retry.throttle.limit": "0",
        }
        return {f"spark.hadoop.fs.s3a.{key}": value for key, value in own.items()}

    def new_bucket(self):
        self.bucket = f"b{uuid.uuid4().hex[:12]}"
        self.uri = f"s3a://{self.bucket}"
        self.watch()

    def watch(self, before=lambda request: None):
        """Start a new list of requests. `before` may return an error to answer one with."""
        self.requests, self._before = [], before

    def at_write(self, number, action, skip=()):
        """As `watch`, for one write alone, not counting those of the kinds in `skip`."""
        counter = itertools.count()

        def before(request):
            is_due = request.writes and request.kind not in skip and next(counter) == number
            return action() if is_due else None

        self.watch(before)

    @property
    def writes(self):
        return [request for request in self.requests if request.writes]

    def objects(self):
        with self._lock:
            return dict(sorted(self._buckets[self.bucket].objects.items()))

    def files(self, folder):
        """The objects under `folder`, without those that only mark a folder."""
        found = self.objects().items()
        inside = ((k.removeprefix(f"{folder}/"), v) for k, v in found if k.startswith(f"{folder}/"))
        return {name: content for name, content in inside if name and name[-1] != "/"}

    def restore(self, objects):
        with self._lock:
            self._buckets[self.bucket].objects = dict(objects)
        self.watch()

    def put(self, objects):
        with self._lock:
            self._buckets[self.bucket].objects |= objects

    def kills(self, action):
        """Run `action`, and give what a kill at each of its writes would have left, each once."""
        states = []
        self.watch(lambda request: states.append(self.objects()) if request.writes else None)
        action()
        self.watch()
        states.append(self.objects())
        return [state for at, state in enumerate(states) if state not in states[:at]]

    def _answer(self, method, address, headers, body):
        path, _, query = address.partition("?")
        name, _, key = unquote(path)[1:].partition("/")
        bucket, kind, size = self._buckets[name], method, len(body)
        if source := copy_source(headers):
            kind, size = "COPY", len(bucket.objects.get(source, b""))
        if method != "GET" and ("uploads" in query or "partNumber" in query):
            kind = "PART"
        elif method == "POST" and "uploadId" in query:
            kind = "COMPLETE"
        request = Request("LIST" if kind == "GET" and not key else kind, key, size)
        self.requests.append(request)
        if refusal := self._before(request):
            return refusal
        with self._lock:
            return bucket.answer(method, key, dict(parse_qsl(query, True)), headers, body)


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def _serve(self):
        if self.headers.get("Transfer-Encoding") == "chunked":
            body = _unchunked(self.rfile)
        else:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("x-amz-content-sha256", "").startswith("STREAMING"):
            body = _unchunked(io.BytesIO(body))
        status, headers, content = self.server.answer(self.command, self.path, self.headers, body)
        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve


def _unchunked(stream):
    chunks = []
    while size := int(stream.readline().partition(b";")[0], 16):
        chunks.append(stream.read(size))
        stream.readline()
    while stream.readline().strip():  # trailing checksums
        pass
    return b"".join(chunks)
