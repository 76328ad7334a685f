"""Headless Chromium, driven over its DevTools protocol."""

import base64
import contextlib
import hashlib
import itertools
import json
import os
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from websockets.sync.client import connect

from lab.process import Process, fetch, free_port, wait_until

PATIENCE = 60
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Or a test of a request from another site would pass only because it carried no cookie.
ALLOW_THIRD_PARTY_COOKIES = {"profile": {"cookie_controls_mode": 0, "block_third_party_cookies": False}}
FETCH = """async (url, options) => {
    const response = await fetch(url, options);
    return {status: response.status, headers: Object.fromEntries(response.headers), body: await response.text()};
}"""


class ScriptError(Exception):
    """What a script threw. A response that CORS withholds gives `TypeError: Failed to fetch`."""


class _BlankPage(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("content-type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><title>blank</title><body>")


class Tab:
    def __init__(self, debugger_url: str, stack: contextlib.ExitStack) -> None:
        self._ids = itertools.count()
        self._socket = stack.enter_context(connect(debugger_url, proxy=None, open_timeout=PATIENCE))
        self.command("Page.enable")

    def open(self, url: str) -> None:
        if error := self.command("Page.navigate", url=url).get("errorText"):
            raise RuntimeError(f"{url}: {error}")
        self.run("() => document.readyState == 'complete' || new Promise(done => addEventListener('load', done))")

    def click(self, selector: str) -> None:
        """Clicks a link or a button, and waits for the page that it leads to."""
        self.leave("selector => document.querySelector(selector).click()", selector)

    def leave(self, function: str, *arguments: object) -> None:
        """Calls a function that navigates, and waits for the next page."""
        # A page that comes back from the back-forward cache still has its older mark.
        mark = self.run("() => window.leaving = Math.random()")
        # The reply is lost if the page goes first.
        with contextlib.suppress(RuntimeError):
            self.run(function, *arguments)

        def has_arrived() -> bool:
            with contextlib.suppress(RuntimeError):
                return bool(self.run("mark => window.leaving != mark && document.readyState == 'complete'", mark))
            return False

        wait_until(has_arrived, "the next page", PATIENCE)

    @property
    def url(self) -> str:
        return str(self.run("() => location.href"))

    @property
    def status(self) -> int:
        return int(self.run("() => performance.getEntriesByType('navigation')[0].responseStatus"))

    @property
    def text(self) -> str:
        return str(self.run("() => document.body.innerText"))

    def run(self, function: str, *arguments: object) -> Any:
        """Calls a JavaScript function in the page, and awaits its result. Both ways, values travel as JSON."""
        call = f"({function})(...{json.dumps(arguments)})"
        reply = self.command("Runtime.evaluate", expression=call, awaitPromise=True, returnByValue=True)
        if "exceptionDetails" in reply:
            raise ScriptError(reply["result"].get("description", reply["exceptionDetails"]))
        return reply["result"].get("value")

    def fetch(self, url: str, **options: object) -> dict[str, Any]:
        """The `status`, `headers` and `body` that a script in the page can read."""
        return dict(self.run(FETCH, url, options))

    def command(self, method: str, **parameters: object) -> dict[str, Any]:
        """Sends any DevTools command. Events are dropped."""
        own = next(self._ids)
        self._socket.send(json.dumps({"id": own, "method": method, "params": parameters}))
        while (message := json.loads(self._socket.recv(PATIENCE))).get("id") != own:
            pass
        if "error" in message:
            raise RuntimeError(f"{method}: {message['error']}")
        return dict(message["result"])


class Browser(Tab):
    """A fresh profile, and its first tab. It trusts the key of the folder's cert.pem, under any name.

    Every name under `.test` leads to this machine, so `app.test` and `api.test` are two sites.
    """

    def __init__(self, folder: Path) -> None:
        with contextlib.ExitStack() as stack:
            self._page_port = _serve_blank_pages(folder, stack)
            self._port = port = free_port()
            stack.enter_context(Process(_command(folder, port), port, folder / "chromium.log"))
            wait_until(lambda: _tabs(port), "Chromium's first tab")
            super().__init__(_tabs(port)[0], stack)
            self._stack = stack.pop_all()

    def origin(self, host: str) -> str:
        """Where that host has a blank page."""
        return f"https://{host}:{self._page_port}"

    def new_tab(self) -> Tab:
        target = self.command("Target.createTarget", url="about:blank")["targetId"]
        return Tab(f"ws://127.0.0.1:{self._port}/devtools/page/{target}", self._stack)

    def cookies(self, host: str) -> list[dict[str, Any]]:
        """Those that the host gets on any path, with their attributes."""
        return [one for one in self.command("Storage.getCookies")["cookies"] if one["domain"].lstrip(".") == host]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def _serve_blank_pages(folder: Path, stack: contextlib.ExitStack) -> int:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _BlankPage))
    # A handshake in the accepting thread would let one spare connection block the others.
    server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    stack.callback(server.shutdown)
    return server.server_port


def _command(folder: Path, port: int) -> list[str]:
    key = x509.load_pem_x509_certificate((folder / "cert.pem").read_bytes()).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    profile = folder / f"chromium-{port}"
    (profile / "Default").mkdir(parents=True)
    (profile / "Default/Preferences").write_text(json.dumps(ALLOW_THIRD_PARTY_COOKIES))
    return [
        os.environ.get("CHROMIUM", "chromium"),
        *FLAGS,
        # Chromium does not start as root with its sandbox.
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        f"--ignore-certificate-errors-spki-list={base64.b64encode(digest).decode()}",
        f"--user-data-dir={profile}",
        f"--remote-debugging-port={port}",
        "about:blank",
    ]


def _tabs(port: int) -> list[str]:
    targets = json.loads(fetch(f"http://127.0.0.1:{port}/json/list"))
    return [target["webSocketDebuggerUrl"] for target in targets if target["type"] == "page"]
