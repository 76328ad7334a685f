"""Long transfers with real peers, and backends and name servers that fail as real ones do."""

import collections
import contextlib
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import crowd
import grpc
import pytest
import requests
from conftest import Site
from http2_caller import Caller

from lab.container import AS_PID_1
from lab.peers import nginx
from lab.pki import Authority
from lab.process import BINARY, Process, free_port, wait_until

MIB = 1 << 20
# It pads its frames, and sends each body back.
NODE_ECHO = """
const http2 = require("node:http2");
http2.createServer({ paddingStrategy: http2.constants.PADDING_STRATEGY_MAX }).on("stream", (stream) => {
  stream.on("error", () => {}).respond({ ":status": 200 });
  stream.pipe(stream);
}).listen(process.argv[1], "127.0.0.1");
"""


def start(site, *ports, **upstream):
    site.config["upstreams"]["api"] = {"url": [f"http://127.0.0.1:{port}" for port in ports]} | upstream
    crowd.start(site)
    return crowd.bearer(site.signer.token())


def start_nginx(site, directives):
    port = free_port()
    (folder := site.folder / f"nginx-{port}").mkdir()
    server = f"server {{ listen 127.0.0.1:{port} http2; error_log stderr info; {directives} }}"
    site.stack.enter_context(nginx(folder, port, server, None))
    return port


def serve_grpc(site, method):
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("test.Echo", {"Call": method})])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    site.stack.callback(server.stop, 0)
    return port


def test_padded_frames_pass_whole_between_nghttp_and_node(site):
    port, body = free_port(), os.urandom(24 * MIB)
    site.stack.enter_context(Process(["node", "-e", NODE_ECHO, str(port)], port, site.folder / "node.log"))
    (upload := site.folder / "upload").write_bytes(body)
    token = start(site, port, protocol="http2")["authorization"]
    command = ["nghttp", "--padding=255", "-H", f"authorization: {token}", "-d", upload]
    is_whole = subprocess.check_output([*command, f"http://127.0.0.1:{site.gateway.port}/"], timeout=60) == body
    assert is_whole


def test_a_grpc_stream_goes_on_while_others_on_its_connection_are_cancelled(site):
    port = serve_grpc(site, grpc.stream_stream_rpc_method_handler(lambda messages, _: messages))
    metadata = list(start(site, port, protocol="http2").items())
    channel = site.stack.enter_context(grpc.insecure_channel(f"127.0.0.1:{site.gateway.port}"))
    chat, message = channel.stream_stream("/test.Echo/Call"), os.urandom(300_000)
    lasting = chat(iter([message] * 80), metadata=metadata, timeout=60)
    for _ in range(80):
        cancelled = chat(iter([message] * 20), metadata=metadata, timeout=60)
        are_whole = next(cancelled) == next(lasting) == message
        assert are_whole
        cancelled.cancel()
    assert (list(lasting), lasting.code()) == ([], grpc.StatusCode.OK)


def test_a_download_that_slows_down_but_keeps_moving_does_not_time_out_at_nginx(site):
    """The sender must get some window as the reader moves, and not only once a grown window has drained."""
    size = 48 * MIB
    with (site.folder / "large").open("wb") as file:
        file.truncate(size)
    headers = start(site, start_nginx(site, f"root {site.folder}; send_timeout 2s;"), protocol="http2")
    client = site.stack.enter_context(crowd.connect(site))
    client.connect()
    client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
    client.request("GET", "/large", headers=headers)
    response = client.getresponse()
    received = len(response.read(MIB))
    for _ in range(80):
        received += len(response.read(64 << 10))
        time.sleep(0.05)
    with contextlib.suppress(ConnectionError):
        while piece := response.read(MIB):
            received += len(piece)
    assert received == size


class Transfers(BaseHTTPRequestHandler):
    """A GET never ends. A POST is read quickly, but for 80 pieces after its first 4 MiB."""

    def do_GET(self):
        with contextlib.suppress(OSError):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            while True:
                self.wfile.write(bytes(64 << 10))

    def do_POST(self):
        with contextlib.suppress(OSError):
            length = int(self.headers["content-length"])
            while piece := self.rfile.read(min(64 << 10, length - self.server.received)):
                self.server.received += len(piece)
                time.sleep(0.05 if 4 * MIB < self.server.received <= 9 * MIB else 0)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")


def serve_transfers(site):
    server = crowd.serve(site, Transfers)
    server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
    server.received = 0
    return server


def test_an_upload_that_slows_down_but_keeps_moving_does_not_time_out_at_nginx(site):
    backend, size = serve_transfers(site), 48 * MIB
    token = start(site, backend.server_port)["authorization"]
    location = f"location / {{ grpc_send_timeout 2s; grpc_pass 127.0.0.1:{site.gateway.port}; }}"
    port = start_nginx(site, f"client_max_body_size 0; {location}")
    with (upload := site.folder / "upload").open("wb") as file:
        file.truncate(size)
    command = ["curl", "-s", "--http2-prior-knowledge", "-XPOST", "-H", f"authorization: {token}", "-T", upload]
    command += ["-w", "%{http_code}", f"http://127.0.0.1:{port}/"]
    status = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    assert (status, backend.received) == ("200", size)


def test_small_messages_reach_the_backend_while_downloads_fill_a_slow_link(site):
    backend, messages, message = serve_transfers(site), 2000, bytes(20)
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{backend.server_port}"
    caller = site.stack.enter_context(contextlib.closing(Caller(site.start().port, site.ca, site.signer.token())))
    caller.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    length = messages * len(message)
    stream = caller.request("/", [("content-length", str(length))], "POST", has_body=True)
    for _ in range(8):
        caller.request("/")
    time.sleep(0.5)
    for number in range(1, messages + 1):
        caller.upload(stream, message, is_last=number == messages)
    for _ in range(100):
        if backend.received < length:
            caller.reader.read(16 << 10)
            time.sleep(0.04)
    assert backend.received == length


class Scripted(BaseHTTPRequestHandler):
    """Writes its server's `reply` after its `pause`, and closes."""

    def do_GET(self):
        self.server.seen += 1
        time.sleep(self.server.pause)
        with contextlib.suppress(OSError):
            self.wfile.write(self.server.reply)


def scripted(site, reply=b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok", pause=0):
    server = crowd.serve(site, Scripted)
    server.seen, server.reply, server.pause = 0, reply, pause
    return server


def test_a_backend_that_drops_every_request_leaves_even_though_another_answers_them(site):
    good, dropping = scripted(site, pause=0.01), scripted(site, b"")
    headers = start(site, good.server_port, dropping.server_port)
    with ThreadPoolExecutor(8) as pool:
        assert crowd.tally(pool.map(lambda _: crowd.ask(site, headers), range(200))) == {200: 200}
    assert dropping.seen <= 30


def test_a_grpc_backend_that_answers_only_unavailable_attracts_no_more_than_its_share(site):
    def work(request, _):
        time.sleep(0.02)
        return request

    def fail(_, context):
        context.abort(grpc.StatusCode.UNAVAILABLE, "the database is down")

    ports = [serve_grpc(site, grpc.unary_unary_rpc_method_handler(behave)) for behave in (work, fail)]
    metadata = list(start(site, *ports, protocol="http2").items())
    channel = site.stack.enter_context(grpc.insecure_channel(f"127.0.0.1:{site.gateway.port}"))
    call = channel.unary_unary("/test.Echo/Call")
    with ThreadPoolExecutor(8) as pool:
        codes = collections.Counter(pool.map(lambda _: call.future(b"", 30, metadata).code().name, range(400)))
    assert codes["OK"] >= 0.4 * 400, codes


def test_a_head_that_is_too_large_for_nginx_makes_no_healthy_backend_leave(site):
    ports = [start_nginx(site, "return 200 ok;") for _ in range(2)]
    headers = start(site, *ports, protocol="http2")
    for _ in range(20):
        crowd.ask(site, headers | {"cookie": "session=" + "x" * 12_000})
    assert crowd.ask(site, headers).status == 200
    assert site.gateway.metric("upstream_healthy_addresses") == 2


def test_a_config_map_swap_changes_routes_certificate_and_revocations_together(site):
    mount, port, admin_port = site.folder / "mount", free_port(), free_port()
    listen = {"address": f"127.0.0.1:{port}", "tls": {"cert": "cert.pem", "key": "key.pem"}}
    config = site.config | {"listen": listen, "admin": {"address": f"127.0.0.1:{admin_port}"}}

    def swap(version, revoked_file):
        """Takes the kubelet's steps, in its order."""
        (new := mount / f"..{version}").mkdir(parents=True)
        Authority(new)
        shutil.copy(site.folder / "keys.json", new)
        (new / revoked_file).write_text(json.dumps({"tokens": [version]}) + "\n")
        routes = [{"name": version, "path": f"/{version}", "upstream": "api", "public": True}, site.route]
        (new / "config.json").write_text(json.dumps(config | {"revoked_file": revoked_file, "routes": routes}) + "\n")
        old = (mount / "..data").resolve()
        (mount / "..data_tmp").symlink_to(new.name)
        (mount / "..data_tmp").replace(mount / "..data")
        for name in set(os.listdir(new)) - set(os.listdir(mount)):
            (mount / name).symlink_to(f"..data/{name}")
        for link in [link for link in mount.iterdir() if not link.exists()]:
            link.unlink()
        shutil.rmtree(old, ignore_errors=True)

    def await_version(version):
        url, ca, token = (f"https://localhost:{port}/", str(mount / "ca.pem"), site.signer.token(jti=version))

        def is_in_force():
            code = requests.get(url, headers=crowd.bearer(token), verify=ca).headers.get("x-tenantgate-error")
            return code == "token_revoked" and requests.get(url + version, verify=ca).ok

        wait_until(is_in_force, version, 4)

    swap("first", "revoked.json")
    site.stack.enter_context(Process([BINARY, "serve", "--config", mount / "config.json"], port, site.folder / "log"))
    for version, revoked_file in (("second", "revoked.json"), ("third", "renamed.json"), ("fourth", "renamed.json")):
        swap(version, revoked_file)
        await_version(version)


NO_ERROR, NO_SUCH_NAME, SILENCE = 0, 3, None
# How the server answers about the service's full name: for its IPv4 address, and for its IPv6 address.
TROUBLES = {"is silent": (SILENCE, SILENCE)}


class ClusterDns:
    """A name server on 127.0.0.1 that knows one service, which has only an IPv4 address."""

    def __init__(self, stack):
        self.codes, self.asked = (NO_ERROR, NO_ERROR), collections.Counter()
        self.socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind(("127.0.0.1", 53))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        while True:
            query, client = self.socket.recvfrom(512)
            codes, question = self.codes, query[12 : query.index(0, 12) + 5]
            is_ipv4, code = question.endswith(b"\0\1\0\1"), NO_SUCH_NAME
            if question.startswith(b"\3api\4prod\3svc\4test\0"):
                code = codes[not is_ipv4]
                self.asked[codes] += 1
            if code is not SILENCE:
                has_address = code == NO_ERROR and is_ipv4
                record = struct.pack("!HHHIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 1) if has_address else b""
                head = query[:2] + struct.pack("!5H", 0x8580 | code, 1, has_address, 0, 0)
                self.socket.sendto(head + question + record, client)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_short_name_in_a_pod_keeps_its_addresses_when_the_name_server(tmp_path, trouble):
    """It runs in namespaces whose only network is loopback, with a search list like a pod's."""
    search = "search default.svc.test svc.test test\noptions ndots:5 timeout:1 attempts:1\n"
    (tmp_path / "resolv.conf").write_text(f"nameserver 127.0.0.1\n{search}")
    (tmp_path / "nsswitch.conf").write_text("hosts: files dns\n")
    mounts = "".join(f'mount --bind "$0/{name}" /etc/{name}; ' for name in ("resolv.conf", "nsswitch.conf"))
    command = [*AS_PID_1, "--net", "--mount", "sh", "-ec", f'ip link set lo up; {mounts} exec "$@"', tmp_path]
    command += [sys.executable, __file__, trouble, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def call_during(trouble, folder):
    with contextlib.ExitStack() as stack:
        site, dns = Site(folder, stack), ClusterDns(stack)
        site.config["upstreams"]["api"]["url"] = f"http://api.prod:{site.backend.server_port}"
        crowd.start(site)
        headers = crowd.bearer(site.signer.token())
        assert crowd.ask(site, headers).status == 200
        dns.codes = trouble
        wait_until(lambda: dns.asked[trouble], "a look-up", 30)
        time.sleep(1.3 if SILENCE in trouble else 0.3)
        assert (status := crowd.ask(site, headers).status) == 200, status


if __name__ == "__main__":
    call_during(TROUBLES[sys.argv[1]], Path(sys.argv[2]))
