"""A mock OpenID provider, and a person whose browser keeps cookies. Both stay on loopback."""

import base64
import contextlib
import hashlib
import http.client
import json
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.message import Message
from email.utils import parsedate_to_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, unquote_plus, urlencode, urljoin, urlsplit

import jwt

from lab.pki import AUDIENCE, Signer

SESSION_COOKIE, FLOW_COOKIE = "__Host-tenantgate-session-", "__Host-tenantgate-flow-"
LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
FORM = {"content-type": "application/x-www-form-urlencoded"}

Answer = tuple[int, dict[str, str], Any]


@dataclass
class Call:
    """`kind` is the endpoint's name, or at the token endpoint the `grant_type`. `status` is 0 until it is answered."""

    kind: str
    parameters: dict[str, str]
    headers: Message
    status: int = 0


@dataclass
class Grant:
    asked: dict[str, str]
    subject: str
    sid: str
    auth_time: int
    refresh_token: str = ""
    revoked: bool = False


def redirect(url: str, parameters: Mapping[str, str | None]) -> Answer:
    query = urlencode({name: value for name, value in parameters.items() if value is not None})
    return 302, {"location": f"{url}{'&' if '?' in url else '?'}{query}" if query else url}, {}


class Provider:
    """Serves for as long as a `with` block. Its attributes may be changed at any time.

    /authorize shows no page: a browser with no session here is signed in as `subject`, and `logins` gains its `sid`.
    """

    def __init__(self, client: str = "gate", secret: str = "the gateway's secret") -> None:
        self.client, self.secret, self.signer = client, secret, Signer()
        self.subject = "alice"
        # Laid over the claims of each new ID token and access token. None removes a claim.
        self.claims: dict[str, Any] = {}
        # Laid over the discovery document, and over each answer that holds tokens, in the same way.
        self.metadata: dict[str, Any] = {}
        self.token_answer: dict[str, Any] = {}
        self.lifetime = 3600
        # By a call's kind: the seconds by which its answer is late, and the status and body that replace it.
        # /authorize redirects with that body as its query.
        self.delays: dict[str, float] = {}
        self.errors: dict[str, tuple[int, dict[str, Any]]] = {}
        self.calls: list[Call] = []
        self.grants: list[Grant] = []
        self.logins: list[str] = []
        self.issued: list[dict[str, Any]] = []
        self._sessions: dict[str, tuple[str, int]] = {}
        self._codes: dict[str, Grant] = {}
        self._refresh_tokens: dict[str, Grant] = {}
        self._lock = threading.Lock()
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                provider._serve(self)

            do_POST = do_GET

            def log_message(self, *_: Any) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server = Server(("127.0.0.1", 0), Handler)
        self.iss = f"http://127.0.0.1:{self._server.server_port}"
        self._cookie = f"provider-{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def entry(self, folder: Path) -> dict[str, Any]:
        """An issuer's entry for the gateway's config. Writes the client's secret to `folder`."""
        name = f"secret-{self._server.server_port}"
        (folder / name).write_text(self.secret)
        return {"iss": self.iss, "client": {"id": self.client, "secret_file": name}}

    def called(self, kind: str) -> list[Call]:
        return [call for call in self.calls if call.kind == kind]

    def sign(self, typ: str = "JWT", /, **changes: Any) -> str:
        now = int(time.time())
        claims = {"iss": self.iss, "aud": self.client, "iat": now, "exp": now + self.lifetime}
        claims |= {"jti": secrets.token_hex(8)} | changes
        return jwt.encode(_present(claims), self.signer.key, "RS256", {"kid": self.signer.kid, "typ": typ})

    def logout_token(self, **changes: Any) -> str:
        """For the latest grant's session, unless `changes` say otherwise."""
        grant = self.grants[-1]
        claims = {"sub": grant.subject, "sid": grant.sid, "exp": int(time.time()) + 120, "events": {LOGOUT_EVENT: {}}}
        return self.sign("logout+jwt", **(claims | changes))

    def _serve(self, request: BaseHTTPRequestHandler) -> None:
        target, body = urlsplit(request.path), request.rfile.read(int(request.headers.get("content-length", 0)))
        parameters = dict(parse_qsl(body.decode() or target.query, keep_blank_values=True))
        kind = {"/.well-known/openid-configuration": "discovery"}.get(target.path, target.path[1:])
        call = Call(parameters.get("grant_type", kind) if kind == "token" else kind, parameters, request.headers)
        with self._lock:
            self.calls.append(call)
            status, headers, document = self._answer(call)
        time.sleep(self.delays.get(call.kind, 0))
        call.status, reply = status, json.dumps(document).encode()
        with contextlib.suppress(OSError):
            request.send_response(status)
            for name, value in ({"content-type": "application/json", "content-length": len(reply)} | headers).items():
                request.send_header(name, str(value))
            request.end_headers()
            request.wfile.write(reply)

    def _answer(self, call: Call) -> Answer:
        if call.kind == "authorize":
            return self._authorize(call)
        if error := self.errors.get(call.kind):
            return error[0], {}, error[1]
        match call.kind:
            case "discovery":
                return 200, {}, _present(self._discovery() | self.metadata)
            case "keys":
                return 200, {}, {"keys": [self.signer.jwk()]}
            case "end_session":
                self._sessions.pop(self._sid(call), None)
                back = call.parameters.get("post_logout_redirect_uri")
                return redirect(back, {"state": call.parameters.get("state")}) if back else (200, {}, {})
            case "authorization_code" | "refresh_token":
                return self._token(call)
        return 404, {}, {"error": "invalid_request"}

    def _discovery(self) -> dict[str, Any]:
        return {f"{name}_endpoint": f"{self.iss}/{name}" for name in ("token", "end_session")} | {
            "issuer": self.iss,
            "authorization_endpoint": f"{self.iss}/authorize",
            "jwks_uri": f"{self.iss}/keys",
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": ["RS256"],
            "code_challenge_methods_supported": ["S256"],
            "backchannel_logout_supported": True,
            "backchannel_logout_session_supported": True,
        }

    def _sid(self, call: Call) -> str:
        return call.headers.get("cookie", "").partition(f"{self._cookie}=")[2].partition(";")[0]

    def _authorize(self, call: Call) -> Answer:
        asked = call.parameters
        fixed = {"client_id": self.client, "response_type": "code", "code_challenge_method": "S256"}
        if not (fixed.items() <= asked.items() and {"redirect_uri", "code_challenge"} <= asked.keys()):
            return 400, {}, {"error": "invalid_request"}
        back = {"state": asked.get("state"), "iss": self.iss}
        if error := self.errors.get("authorize"):
            return redirect(asked["redirect_uri"], back | error[1])
        sid, code = self._sid(call), secrets.token_urlsafe()
        if sid not in self._sessions or asked.get("prompt") == "login":
            sid = secrets.token_hex(8)
            self._sessions[sid] = (self.subject, int(time.time()))
            self.logins.append(sid)
        subject, auth_time = self._sessions[sid]
        self._codes[code] = Grant(asked, subject, sid, auth_time)
        status, headers, document = redirect(asked["redirect_uri"], back | {"code": code})
        return status, headers | {"set-cookie": f"{self._cookie}={sid}; Path=/; HttpOnly"}, document

    def _token(self, call: Call) -> Answer:
        form, refused = call.parameters, {"error": "invalid_grant"}
        basic = base64.b64decode(call.headers.get("authorization", "").removeprefix("Basic ")).decode()
        given = [
            [unquote_plus(part) for part in basic.split(":", 1)],
            [form.get("client_id"), form.get("client_secret")],
        ]
        if [self.client, self.secret] not in given:
            return 401, {}, {"error": "invalid_client"}
        if call.kind == "refresh_token":
            grant = self._refresh_tokens.get(form.get("refresh_token", ""))
            if grant and grant.refresh_token != form["refresh_token"]:
                grant.revoked = True
            return (200, {}, self._tokens(grant)) if grant and not grant.revoked else (400, {}, refused)
        grant = self._codes.pop(form.get("code", ""), None)
        digest = hashlib.sha256(form.get("code_verifier", "").encode()).digest()
        proof = {"code_challenge": base64.urlsafe_b64encode(digest).decode().rstrip("=")}
        if not grant or not (proof | {"redirect_uri": form.get("redirect_uri")}).items() <= grant.asked.items():
            return 400, {}, refused
        self.grants.append(grant)
        return 200, {}, self._tokens(grant, grant.asked.get("nonce"))

    def _tokens(self, grant: Grant, nonce: str | None = None) -> dict[str, Any]:
        grant.refresh_token = secrets.token_urlsafe()
        self._refresh_tokens[grant.refresh_token] = grant
        common = {"sub": grant.subject, "sid": grant.sid, "auth_time": grant.auth_time}
        access = {"aud": AUDIENCE, "client_id": self.client, "scope": grant.asked.get("scope")}
        answer = {
            "token_type": "Bearer",
            "expires_in": self.lifetime,
            "id_token": self.sign(**(common | {"nonce": nonce} | self.claims)),
            "access_token": self.sign("at+jwt", **(common | access | self.claims)),
            "refresh_token": grant.refresh_token,
        }
        self.issued.append(_present(answer | self.token_answer))
        return self.issued[-1]


def _present(members: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value is not None}


@dataclass
class Cookie:
    """The names of `attributes` are in lower case."""

    value: str
    attributes: dict[str, str] = field(default_factory=dict)
    expires: float = float("inf")


@dataclass
class Reply:
    """`history` has the redirects that led here."""

    url: str
    status: int
    headers: Message
    text: str
    history: list["Reply"] = field(default_factory=list)

    @property
    def code(self) -> str | None:
        return self.headers.get("x-tenantgate-error")

    @property
    def location(self) -> str:
        return urljoin(self.url, self.headers["location"])

    def json(self) -> Any:
        return json.loads(self.text)


class Person:
    """Finds every host name at 127.0.0.1, and expects localhost's certificate there.

    As in a browser, cookies belong to a host name whatever the port, and one that is too large, or that breaks the
    rules of `__Host-`, is dropped. Every cookie is taken as host-only.
    """

    def __init__(self, ca: str | Path) -> None:
        self.ca, self._trust = ca, ssl.create_default_context(cafile=ca)
        self.jar: dict[str, dict[str, Cookie]] = {}
        self._lock = threading.Lock()

    def cookies(self, host: str = "localhost", prefix: str = "") -> dict[str, str]:
        with self._lock:
            live = {name: one for name, one in self.jar.get(host, {}).items() if one.expires > time.time()}
        return {name: cookie.value for name, cookie in live.items() if name.startswith(prefix)}

    def set_cookies(self, cookies: Mapping[str, str], host: str = "localhost") -> None:
        with self._lock:
            self.jar.setdefault(host, {}).update({name: Cookie(value) for name, value in cookies.items()})

    def copy(self) -> "Person":
        """Someone who has the same cookies, and keeps them past their expiry."""
        other = Person(self.ca)
        for host in list(self.jar):
            other.set_cookies(self.cookies(host), host)
        return other

    def open(self, url: str, *, follow: bool = True, form: Mapping[str, str] | None = None) -> Reply:
        """A navigation from the address bar, or with `form` a POST from one of that origin's own pages."""
        history: list[Reply] = []
        host, site = urlsplit(url).hostname, "none" if form is None else "same-origin"
        while len(history) < 20:
            # As if the provider had shown a page, from which the rest of the navigation began.
            site = site if urlsplit(url).hostname == host else "cross-site"
            headers = {"accept": "text/html,*/*;q=0.8", "sec-fetch-mode": "navigate", "sec-fetch-site": site}
            headers["sec-fetch-dest"] = "document"
            if form is None:
                reply = self.send("GET", url, headers)
            else:
                reply = self.send("POST", url, headers | FORM | {"origin": _origin(url)}, urlencode(form))
            if not follow or reply.status not in (301, 302, 303, 307, 308):
                reply.history = history
                return reply
            history.append(reply)
            url, form = reply.location, form if reply.status in (307, 308) else None
        raise AssertionError(f"a redirect loop: {[reply.url for reply in history[:6]]}")

    def fetch(self, url: str, method: str = "GET", headers: Mapping[str, str] | None = None) -> Reply:
        """A script's call from one of that origin's own pages. No redirect is followed."""
        usual = {"accept": "*/*", "sec-fetch-mode": "cors", "sec-fetch-site": "same-origin", "sec-fetch-dest": "empty"}
        if method not in ("GET", "HEAD"):
            usual["origin"] = _origin(url)
        return self.send(method, url, usual | dict(headers or {}))

    def send(self, method: str, url: str, headers: Mapping[str, str] | None = None, body: str | None = None) -> Reply:
        """One request with only these headers and the cookies. Its target is sent as written."""
        parts, own = urlsplit(url), dict(headers or {})
        host, target = parts.hostname or "", url.removeprefix(_origin(url)) or "/"
        withheld = (
            {"strict", *([] if method == "GET" else ["lax"])} if own.get("sec-fetch-site") == "cross-site" else ()
        )
        with self._lock:
            pairs = [
                f"{name}={cookie.value}"
                for name, cookie in self.jar.get(host, {}).items()
                if cookie.expires > time.time()
                and target.startswith(cookie.attributes.get("path", "/"))
                and cookie.attributes.get("samesite", "").lower() not in withheld
            ]
        own = {"host": parts.netloc} | ({"cookie": "; ".join(pairs)} if pairs else {}) | own
        port = parts.port or {"http": 80, "https": 443}[parts.scheme]
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            client.sock = socket.create_connection(("127.0.0.1", port), 30)
            client.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if parts.scheme == "https":
                client.sock = self._trust.wrap_socket(client.sock, server_hostname="localhost")
            client.request(method, target, body, own)
            response = client.getresponse()
            reply = Reply(url, response.status, response.headers, response.read().decode(errors="replace"))
        for line in reply.headers.get_all("set-cookie", []):
            self._keep(host, line)
        return reply

    def _keep(self, host: str, line: str) -> None:
        (name, _, value), *rest = (part.strip().partition("=") for part in line.split(";"))
        cookie = Cookie(value, {key.lower(): setting for key, _, setting in rest})
        attributes = cookie.attributes
        is_host_only = "secure" in attributes and attributes.get("path") == "/" and "domain" not in attributes
        if len(name + value) > 4096 or (name.startswith("__Host-") and not is_host_only):
            return
        if "max-age" in attributes:
            cookie.expires = time.time() + int(attributes["max-age"])
        elif "expires" in attributes:
            cookie.expires = parsedate_to_datetime(attributes["expires"]).timestamp()
        with self._lock:
            self.jar.setdefault(host, {})[name] = cookie
            if cookie.expires <= time.time():
                del self.jar[host][name]


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"
