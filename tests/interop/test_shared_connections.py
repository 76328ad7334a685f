"""What one caller can provoke on an HTTP/2 connection that carries others too: Envoy's, or a backend's."""

import collections
import contextlib
import http.client
import json
import signal
import socket
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler

import pytest
from http2_caller import Caller

from lab.peers import envoy, envoy_config, envoy_extension, nginx
from lab.pki import TENANTS
from lab.process import Process, free_port

HALF = 1000
BATCH = 50
# /download sends its second half once /release is called, /endless never ends, and /upload reads a whole body.
# /large writes 1 MiB at once.
NODE_BACKEND = f"""
const held = [];
require("node:http2").createServer().on("stream", (stream, headers) => {{
  const path = headers[":path"];
  stream.on("error", () => {{}});
  if (path === "/upload") return stream.resume().on("end", () => stream.closed || answer(stream).end());
  if (path === "/endless") return answer(stream).write("x");
  if (path === "/large") return answer(stream).end(Buffer.alloc(1 << 20));
  if (path === "/download") return held.push(stream), answer(stream).write("x".repeat({HALF}));
  if (path === "/release") held.splice(0).forEach((one) => one.end("x".repeat({HALF})));
  answer(stream).end("ok");
}}).listen(process.argv[1], "127.0.0.1");
const answer = (stream) => (stream.respond({{ ":status": 200 }}), stream);
"""


class Halves(BaseHTTPRequestHandler):
    """/download and /release, for nginx to pass on."""

    def do_GET(self):
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
        if self.path == "/release":
            return self.server.released.set()
        self.wfile.write(b"x" * HALF)
        self.server.released.wait(120)
        self.wfile.write(b"x" * HALF)

    def do_POST(self):
        self.rfile.read(int(self.headers["content-length"]))
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")


def use_http2_backend(site, kind):
    """Both kinds have their default limits."""
    port = free_port()
    if kind == "node":
        backend = Process(["node", "-e", NODE_BACKEND, str(port)], port, site.folder / "node.log")
    else:
        origin = site.serve(Halves)
        origin.released = threading.Event()
        site.stack.callback(origin.released.set)
        (site.folder / "endless").write_bytes(bytes(1 << 20))
        server = f"""server {{ listen 127.0.0.1:{port} http2; error_log stderr info; proxy_buffering off;
            location ~ ^/(download|release|upload)$ {{ proxy_pass http://127.0.0.1:{origin.server_port}; }}
            location = /endless {{ root {site.folder}; limit_rate 200; }}
            location / {{ return 200 ok; }} }}"""
        backend = nginx(site.folder, port, server, None)
    site.stack.enter_context(backend)
    site.config["upstreams"]["api"] = {"url": f"http://127.0.0.1:{port}", "protocol": "http2"}
    site.config["listen"] = {"workers": 1}
    site.route["auth"]["tenants"] = "*"


@contextlib.contextmanager
def another_tenants_download(site, port):
    """It is half done as the block begins, and must arrive whole after it."""
    trust = ssl.create_default_context(cafile=site.ca)

    def get(path):
        client = http.client.HTTPSConnection("localhost", port, context=trust, timeout=10)
        site.stack.callback(client.close)
        client.request("GET", path, headers={"authorization": f"Bearer {site.signer.token(TENANTS[1])}"})
        return client.getresponse()

    download = get("/download")
    assert (download.status, len(download.read(HALF))) == (200, HALF)
    yield
    released = get("/release").status
    try:
        rest = download.read()
    except (OSError, http.client.HTTPException) as error:
        pytest.fail(f"the other tenant's download was cut: {error!r}")
    assert (released, len(rest)) == (200, HALF)


def repeat(connect, count, act):
    """Calls `act` with a connection and a number of requests to make, until `count` are made. Counts the outcomes."""
    outcomes = collections.Counter()
    for done in range(0, count, BATCH):
        with contextlib.closing(connect()) as caller:
            outcomes.update(act(caller, min(BATCH, count - done)))
    return outcomes


def asks(path="/", headers=(), method="GET"):
    return lambda caller, count: caller.answers([caller.request(path, headers, method) for _ in range(count)])


def fields(count, size):
    # Huffman coding does not shorten this letter.
    return [(f"x-field-{number}", "X" * size) for number in range(count)]


def cancels_downloads(caller, count):
    outcomes = caller.answers(streams := [caller.request("/endless") for _ in range(count)])
    caller.cancel(streams)
    caller.ping()
    return outcomes


def cancels_at_once(caller, count):
    for _ in range(count):
        stream = caller.request("/endless")
        caller.ping()
        caller.cancel([stream])
    return ["cancelled"] * count


def cancels_uploads(caller, count):
    streams = [caller.request("/upload", [("content-length", "1000")], "POST", has_body=True) for _ in range(count)]
    for stream in streams:
        caller.upload(stream, b"x" * 100)
    caller.answers([caller.request("/")])
    caller.cancel(streams)
    caller.ping()
    return ["cancelled"] * count


def uploads(path, headers=(), is_finished=False):
    """Sends 2,000 bytes of each body, half of them before any answer."""

    def act(caller, count):
        streams = [caller.request(path, headers, "POST", has_body=True) for _ in range(count)]
        for is_last in (False, is_finished):
            for stream in streams:
                caller.upload(stream, b"x" * 1000, is_last)
        return caller.answers(streams)

    return act


def start_behind_envoy(site):
    """Returns the port of an Envoy that passes large heads on, over one HTTP/2 connection to the gateway."""
    use_http2_backend(site, "node")
    site.config["listen"] |= {"plaintext": True, "trusted_proxies": "127.0.0.1"}
    port, generous = free_port(), {"max_headers_count": 2000}
    path = envoy_config(
        site.folder, port, site.start().port, max_request_headers_kb=2048, common_http_protocol_options=generous
    )
    config, kind = json.loads(path.read_text()), "upstreams.http.v3.HttpProtocolOptions"
    options = envoy_extension("", kind, explicit_http_config={"http2_protocol_options": {}})["typed_config"]
    config["static_resources"]["clusters"][0]["typed_extension_protocol_options"] = {
        f"envoy.extensions.{kind}": options
    }
    path.write_text(json.dumps(config))
    return site.stack.enter_context(envoy(path, port)).port


@contextlib.contextmanager
def sharing_envoys_connection(site, token=None):
    """Yields a way to connect, for a caller whose requests travel beside another tenant's download."""
    port = start_behind_envoy(site)

    def connect():
        return Caller(port, site.ca, token)

    with another_tenants_download(site, port):
        assert repeat(connect, 1, asks()) == {200 if token else 401: 1}
        assert site.gateway.metric("open_connections") == 1
        yield connect


THROUGH_ENVOY = {
    "1100 raw quotes in a query": (1100, asks('/?q="')),
    "1100 raw angle brackets in a path": (1100, asks("/<a>`")),
    "1100 refused uploads that never end": (1100, uploads("/")),
    "1100 refused uploads that end": (1100, uploads("/", is_finished=True)),
    "1100 uploads shorter than their length": (1100, uploads("/", [("content-length", "9000")], is_finished=True)),
    "a head of 200 KB": (3, asks(headers=fields(10, 20_000))),
    "a head of 1500 fields": (3, asks(headers=fields(1500, 1))),
}


@pytest.mark.parametrize("case", THROUGH_ENVOY)
def test_a_strangers_bad_requests_cut_no_other_stream_on_envoys_connection(site, case):
    with sharing_envoys_connection(site) as connect:
        outcomes = repeat(connect, *THROUGH_ENVOY[case])
        print(outcomes)
    assert 200 not in outcomes


@pytest.mark.parametrize("act", [cancels_downloads, cancels_at_once, cancels_uploads])
def test_thousands_of_cancelled_requests_cut_no_other_stream_on_envoys_connection(site, act):
    with sharing_envoys_connection(site, site.signer.token()) as connect:
        print(repeat(connect, 2000, act))


def test_requests_that_are_cancelled_while_the_gateway_is_busy_cut_no_other_stream_on_envoys_connection(site):
    with sharing_envoys_connection(site) as connect, contextlib.closing(connect()) as caller:
        # So the gateway reads each request together with its reset.
        site.gateway.child.send_signal(signal.SIGSTOP)
        try:
            cancels_at_once(caller, 100)
            caller.ping()
        finally:
            site.gateway.child.send_signal(signal.SIGCONT)
        caller.answers([caller.request("/")])


TO_A_BACKEND = {
    "a header of 20 KB": (1, asks(headers=fields(1, 20_000))),
    "a header of 9 KB": (1, asks(headers=fields(1, 9000))),
    "a header of 66 KB": (1, asks(headers=fields(1, 66_000))),
    "a header of 2600 bytes that Huffman coding lengthens": (1, asks(headers=[("x-field", "\xff" * 2600)])),
    "a header name of 12 KB": (1, asks(headers=[("x" * 12_000, "1")])),
    "a path of 9 KB": (1, asks("/" + "X" * 9000)),
    "a method of 9 KB": (1, asks(method="X" * 9000)),
    "40 headers of 1 KB": (1, asks(headers=fields(40, 1000))),
    "120 headers of 1 KB": (1, asks(headers=fields(120, 1000))),
    "150 times 200 small headers": (150, asks(headers=fields(200, 1))),
    "1100 odd methods": (1100, asks(method="get")),
    "1100 uploads that are answered early": (1100, uploads("/")),
    "1100 uploads shorter than their length": (1100, uploads("/upload", [("content-length", "9000")], True)),
    "2000 cancelled downloads": (2000, cancels_downloads),
    "2000 requests cancelled at once": (2000, cancels_at_once),
    "2000 cancelled uploads": (2000, cancels_uploads),
}


@pytest.mark.parametrize("case", TO_A_BACKEND)
@pytest.mark.parametrize("backend", ["nginx", "node"])
def test_what_one_caller_provokes_in_a_backend_cuts_no_other_tenants_download(site, backend, case):
    use_http2_backend(site, backend)
    # Node never answers some of these.
    site.config["upstreams"]["api"]["timeout"] = "3s"
    port, token = site.start().port, site.signer.token()
    with another_tenants_download(site, port):
        print(repeat(lambda: Caller(port, site.ca, token), *TO_A_BACKEND[case]))


def test_unread_downloads_that_fill_nodes_memory_for_a_connection_cut_no_other_tenants_download(site):
    """With 10 MB waiting to be sent, Node refuses new streams, and it closes the connection after 100 in a row."""
    use_http2_backend(site, "node")
    port, token = site.start().port, site.signer.token()
    with another_tenants_download(site, port), contextlib.closing(Caller(port, site.ca, token, 0)) as unread:
        print([unread.answers([unread.request("/large")]) for _ in range(20)])
        print(repeat(lambda: Caller(port, site.ca, token), 300, asks()))


@pytest.mark.parametrize("backend", ["nginx", "node"])
def test_an_early_answer_to_a_chunked_upload_announces_the_close_or_keeps_the_connection(site, backend):
    use_http2_backend(site, backend)
    site.config["listen"]["plaintext"] = True
    client = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.start().port), 30))
    head = f"/ HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {site.signer.token()}\r\n"

    def exchange(text):
        client.sendall(text.encode())
        reply = http.client.HTTPResponse(client)
        reply.begin()
        assert (reply.status, reply.read()) == (200, b"ok")
        return reply

    if exchange(f"POST {head}transfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n").headers["connection"] != "close":
        for piece in (b"6\r\nsecond\r\n", b"0\r\n\r\n"):
            time.sleep(0.2)
            client.sendall(piece)
        exchange(f"GET {head}\r\n")


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_the_shipped_envoy_grpc_file_passes_large_bodies_with_only_its_body_line_on(site, version):
    site.config["owners"] = {"s1": TENANTS[0], "s2": TENANTS[1]}
    site.route["auth"]["linked"] = {"anywhere": True}
    site.config["routes"].insert(0, {"name": "files", "path": "/files", "upstream": "api", "public": True})
    port = site.start_behind("envoy-grpc", ("# with_request_body", "with_request_body"))

    def post(path, size, subscription):
        (site.folder / "body").write_text(f'["/subscriptions/{subscription}"]'.rjust(size))
        command = ["curl", "-s", f"--http{version}", "--cacert", site.ca, "--json", f"@{site.folder}/body", "-HExpect:"]
        command += ["-H", f"Authorization: Bearer {site.signer.token()}", "-o/dev/null", "-w%{http_code}"]
        return subprocess.run([*command, f"https://localhost:{port}{path}"], capture_output=True, timeout=60).stdout

    assert [post("/", 2_000_000, "s1"), post("/", 2_000_000, "s2")] == [b"200", b"403"]
    assert [post("/", 4 << 20, "s1"), post("/files", 12 << 20, "s2")] == [b"200", b"200"]
    assert [len(seen.body) for seen in site.backend.seen] == [2_000_000, 4 << 20, 12 << 20]
