"""Callers that crowd a gateway which listens without TLS on loopback."""

import base64
import collections
import contextlib
import hashlib
import http.client
import json
import select
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import h2.connection
import h2.events
import h2.settings
import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from lab.pki import TENANTS
from lab.process import wait_until

NOISY, QUIET = TENANTS[:2]
HOST = "api.example.com"


def serve(site, handler):
    """A server with room for a burst of connections, which would otherwise wait a second to try again."""
    server = site.serve(handler)
    server.socket.listen(1024)
    return server


def prepare(site, **limits):
    site.backend.socket.listen(1024)
    site.config["listen"] = {"plaintext": True, "workers": 1} | site.config.get("listen", {})
    site.config |= {"limits": limits} if limits else {}
    site.route["auth"]["tenants"] = "*"


def start(site, **limits):
    prepare(site, **limits)
    return site.start()


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def allow_time_for(condition, seconds):
    """Waits for a condition that need not come true, or that the test asserts afterwards."""
    with contextlib.suppress(TimeoutError):
        wait_until(condition, "a condition", seconds)


def connect(site):
    return contextlib.closing(http.client.HTTPConnection("127.0.0.1", site.gateway.port, timeout=30))


def ask_on(connection, headers, path="/", body=None):
    sent = time.monotonic()
    connection.request("GET" if body is None else "POST", path, body, {"host": HOST} | headers)
    with connection.getresponse() as response:
        response.read()
    # The nginx dialect sends a 503 as a 403 that names the real status.
    status = int(response.headers.get("x-tenantgate-status") or response.status)
    return SimpleNamespace(status=status, headers=response.headers, sent=sent, answered=time.monotonic())


def ask(site, headers, path="/", body=None):
    """Sends one request on a connection of its own."""
    with connect(site) as connection:
        return ask_on(connection, headers, path, body)


def tally(answers):
    return dict(collections.Counter(answer.status for answer in answers))


def assert_shed_politely(answers):
    assert all(answer.headers["retry-after"] for answer in answers if answer.status == 503)


def on_schedule(site, pool, schedule):
    """Sends each pair of a time in seconds and headers then, whether or not earlier requests have been answered."""
    began, calls = time.monotonic(), []
    for due, headers in schedule:
        time.sleep(max(0, began + due - time.monotonic()))
        calls.append(pool.submit(ask, site, headers))
    return calls


@contextlib.contextmanager
def flooding(site, next_headers, connections=4, pause=0.003):
    """Keeps a few connections busy, and yields the list of their answers."""
    answers, stop = [], threading.Event()

    def flood():
        with connect(site) as connection:
            while not stop.wait(pause):
                answers.append(ask_on(connection, next_headers(), "/flood"))

    with ThreadPoolExecutor(connections) as pool:
        floods = [pool.submit(flood) for _ in range(connections)]
        try:
            yield answers
        finally:
            stop.set()
    for one in floods:
        one.result()


def begin_upload(site, method, path, headers, length, sent):
    """Announces `length` bytes of JSON and sends only `sent`. The socket stays open until the test ends."""
    client = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 10))
    headers = {"host": HOST, "content-type": "application/json", "content-length": length} | headers
    head = f"{method} {path} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    # The gateway may refuse the request, and close, before all of this is sent.
    with contextlib.suppress(ConnectionError):
        client.sendall(f"{head}\r\n".encode() + (b'"' + b"x" * length)[:sent])
    return client


def digest(text):
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).rstrip(b"=").decode()


class Prover:
    """A tenant's client with a DPoP key, and a token that is bound to it."""

    def __init__(self, site, tenant):
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.jwk = ECAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        thumbprint = digest(json.dumps(self.jwk, sort_keys=True, separators=(",", ":")))
        self.token = site.signer.token(tenant, cnf={"jkt": thumbprint})

    def headers(self):
        """The headers of a GET of `/` with a fresh proof."""
        claims = {"jti": str(uuid.uuid4()), "htm": "GET", "htu": f"http://{HOST}/", "iat": int(time.time())}
        proof = jwt.encode(
            claims | {"ath": digest(self.token)}, self.key, "ES256", {"typ": "dpop+jwt", "jwk": self.jwk}
        )
        return {"authorization": f"DPoP {self.token}", "dpop": proof}


class Http2:
    """One HTTP/2 connection. Its streams change only in `read`."""

    def __init__(self, site, window=None):
        self.socket = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 10))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.state, self.streams, self.is_closed = h2.connection.H2Connection(), {}, False
        self.state.initiate_connection()
        if window is not None:
            self.state.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})

    def request(self, path, headers=None, method="GET"):
        number = self.state.get_next_available_stream_id()
        head = {":method": method, ":scheme": "http", ":authority": HOST, ":path": path} | (headers or {})
        self.state.send_headers(number, list(head.items()), end_stream=True)
        self.streams[number] = SimpleNamespace(path=path, status=None, has_ended=False, is_reset=False)
        self._flush()
        return self.streams[number]

    def read(self):
        """Takes in what has arrived, without waiting."""
        while not self.is_closed and select.select([self.socket], [], [], 0)[0]:
            data = b""
            with contextlib.suppress(ConnectionError):
                data = self.socket.recv(1 << 16)
            self.is_closed = not data
            for event in self.state.receive_data(data):
                self._note(event)
            self._flush()
        if self.is_closed:
            for stream in self.streams.values():
                stream.is_reset |= not stream.has_ended

    def _note(self, event):
        if isinstance(event, h2.events.ResponseReceived):
            self.streams[event.stream_id].status = int(dict(event.headers)[b":status"])
        elif isinstance(event, h2.events.DataReceived):
            self.state.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, h2.events.StreamEnded):
            self.streams[event.stream_id].has_ended = True
        elif isinstance(event, h2.events.StreamReset):
            self.streams[event.stream_id].is_reset = True

    def _flush(self):
        with contextlib.suppress(ConnectionError):
            self.socket.sendall(self.state.data_to_send())
