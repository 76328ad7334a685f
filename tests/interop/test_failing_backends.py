"""Backends that fail or hang, and names that lose their addresses."""

import collections
import contextlib
import http.client
import itertools
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pytest
from conftest import Site

from lab.container import AS_PID_1
from lab.process import wait_until

NAME = "api.tenantgate.test"
NO_ERROR, SERVER_FAILURE, NO_SUCH_NAME = 0, 2, 3


class Scripted(BaseHTTPRequestHandler):
    """Answers with the status that its server's `behave` returns."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.server.seen.append(self.path)
        status = self.server.behave()
        with contextlib.suppress(OSError):
            self.wfile.write(f"HTTP/1.1 {status} Scripted\r\ncontent-length: 0\r\n\r\n".encode())


def works():
    return 200


def takes_a_moment():
    time.sleep(0.03)
    return 200


def fails():
    return 503


def start(site, *behaviours, **upstream):
    backends = [site.serve(Scripted) for _ in behaviours]
    for backend, behave in zip(backends, behaviours, strict=True):
        backend.seen, backend.behave = [], behave
        backend.socket.listen(128)
    site.config["upstreams"]["api"] = {"url": [f"http://127.0.0.1:{one.server_port}" for one in backends]} | upstream
    site.config["listen"] = {"workers": 1, "plaintext": True}
    site.start()
    return backends


def statuses(site):
    """One caller's statuses, each from a new request."""
    headers = {"authorization": f"Bearer {site.signer.token()}"}
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", site.gateway.port, timeout=30)) as client:
        while True:
            client.request("GET", "/", headers=headers)
            (reply := client.getresponse()).read()
            yield reply.status


def call(site, count, callers=1):
    with ThreadPoolExecutor(callers) as threads:
        lists = threads.map(lambda _: list(itertools.islice(statuses(site), count // callers)), range(callers))
        return collections.Counter(itertools.chain.from_iterable(lists))


def call_until_five_reach(site, *backends):
    """Gives up in the end, since the gateway may avoid a backend sooner."""
    for _ in itertools.islice(statuses(site), 200):
        if all(len(backend.seen) >= 5 for backend in backends):
            return


def test_a_backend_that_answers_only_503_leaves(site):
    start(site, takes_a_moment, fails)
    counts = call(site, 480, callers=16)
    assert set(counts) <= {200, 503} and counts[503] <= 0.15 * 480, counts


@pytest.mark.parametrize("upstream", [{}, {"outliers": "off"}], ids=["too few in a row to leave", "outliers off"])
def test_a_backend_that_fails_fast_attracts_no_more_than_its_share(site, upstream):
    answers = itertools.cycle([503] if upstream else [503, 503, 503, 200])
    _, failing = start(site, takes_a_moment, lambda: next(answers), **upstream)
    counts = call(site, 640, callers=16)
    assert len(failing.seen) <= 0.6 * 640, counts


def test_a_backend_that_hangs_leaves(site):
    ended = threading.Event()
    site.stack.callback(ended.set)
    *_, hanging = start(site, works, works, lambda: ended.wait() and 200, timeout="400ms")
    call_until_five_reach(site, hanging)
    before = len(hanging.seen)
    counts = call(site, 72)
    # It may have been given another chance meanwhile. A backend that stays gets 24.
    assert len(hanging.seen) - before <= 10 and counts[200] >= 60, counts


def test_no_more_than_half_of_the_backends_leave(site):
    _, *failing = start(site, works, fails, fails, fails)
    call_until_five_reach(site, *failing)
    counts = call(site, 400)
    # The good one gets a quarter if none leaves, a half if two do, and all if three do.
    assert set(counts) == {200, 503} and 0.37 * 400 < counts[200] < 0.85 * 400, counts


def test_an_only_backend_never_leaves(site):
    (only,) = start(site, fails)
    assert (call(site, 30), len(only.seen)) == ({503: 30}, 30)
    only.behave = works
    assert call(site, 10) == {200: 10}


def test_a_backend_that_left_comes_back_once_it_has_recovered(site):
    _, failing = start(site, works, fails)
    call_until_five_reach(site, failing)
    assert call(site, 60)[503] <= 10, "it has not left"
    failing.behave = works

    def has_its_share():
        before = len(failing.seen)
        assert call(site, 20) == {200: 20}
        return len(failing.seen) - before >= 6

    wait_until(has_its_share, "the backend to come back")


def test_with_outliers_off_a_backend_that_fails_stays(site):
    _, failing = start(site, works, fails, outliers="off")
    call_until_five_reach(site, failing)
    counts = call(site, 200)
    assert counts[503] >= 40, counts


class Resolver:
    """A name server on 127.0.0.1. While `code` is NO_ERROR, every name has that address too."""

    def __init__(self, stack):
        self.code, self.answered = NO_ERROR, collections.Counter()
        self.socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind(("127.0.0.1", 53))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        while True:
            query, client = self.socket.recvfrom(512)
            code, question = self.code, query[12 : query.index(0, 12) + 5]
            has_address = code == NO_ERROR and question.endswith(b"\0\1\0\1")
            record = struct.pack("!HHHIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 1) if has_address else b""
            head = query[:2] + struct.pack("!5H", 0x8580 | code, 1, has_address, 0, 0)
            self.socket.sendto(head + question + record, client)
            self.answered[code] += 1

    def answer_with(self, code):
        """Returns once the gateway has been told so."""
        self.code, before = code, self.answered[code]
        wait_until(lambda: self.answered[code] > before, "a look-up", 30)


def with_its_own_resolver(folder, scene):
    """Plays `scene` in namespaces whose only network is loopback, and whose only name server is the test's."""
    (folder / "resolv.conf").write_text("nameserver 127.0.0.1\nsearch .\noptions timeout:2 attempts:1\n")
    (folder / "nsswitch.conf").write_text("hosts: files dns\n")
    mounts = "".join(f'mount --bind "$0/{name}" /etc/{name}; ' for name in ("resolv.conf", "nsswitch.conf"))
    command = [*AS_PID_1, "--net", "--mount", "sh", "-ec", f'ip link set lo up; {mounts} exec "$@"', folder]
    done = subprocess.run(
        [*command, sys.executable, __file__, scene.__name__, folder], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


def play(scene, folder):
    with contextlib.ExitStack() as stack:
        site, resolver = Site(folder, stack), Resolver(stack)
        site.config["upstreams"]["api"]["url"] = f"http://{NAME}:{site.backend.server_port}"
        site.config["listen"] = {"workers": 1, "plaintext": True}
        site.start()
        assert call(site, 5) == {200: 5}
        scene(site, resolver)


def the_name_goes_and_returns(site, resolver):
    resolver.answer_with(NO_SUCH_NAME)
    wait_until(lambda: call(site, 1) == {502: 1}, "a 502 for the name that is gone", 3)
    before = len(site.backend.seen)
    assert (counts := call(site, 20)) == {502: 20}, counts
    assert len(site.backend.seen) == before, "the old address got a request"
    resolver.code = NO_ERROR
    wait_until(lambda: call(site, 1) == {200: 1}, "the name to return", 30)


def the_resolver_fails(site, resolver):
    resolver.answer_with(SERVER_FAILURE)
    for _ in range(10):
        time.sleep(0.1)
        assert (counts := call(site, 2)) == {200: 2}, counts


def test_a_name_that_is_gone_loses_its_addresses_until_it_returns(tmp_path):
    with_its_own_resolver(tmp_path, the_name_goes_and_returns)


def test_a_name_keeps_its_addresses_while_the_resolver_fails(tmp_path):
    with_its_own_resolver(tmp_path, the_resolver_fails)


if __name__ == "__main__":
    play(globals()[sys.argv[1]], Path(sys.argv[2]))
