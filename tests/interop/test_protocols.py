"""grpcio, websockets, curl and h2load, through the gateway to real servers."""

import queue
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

from lab.pki import TENANTS


def test_grpc_unary_streaming_and_refusals(site):
    calls = []

    def unary(request, context):
        calls.append(request)
        if request == b"fail":
            context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
        context.set_trailing_metadata([("x-sum", "7")])
        return dict(context.invocation_metadata())["x-tenantgate-tenant"].encode()

    methods = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: (one.upper() for one in requests)),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("test.Echo", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    site.stack.callback(server.stop, 0)
    site.config["upstreams"]["api"] = {"url": f"http://127.0.0.1:{port}", "protocol": "http2"}
    site.route["auth"]["roles"] = "Caller"
    trust = grpc.ssl_channel_credentials(Path(site.ca).read_bytes())
    channel = site.stack.enter_context(grpc.secure_channel(f"localhost:{site.start().port}", trust))
    allowed, roleless = ([("authorization", f"Bearer {site.signer.token(roles=roles)}")] for roles in (["Caller"], []))

    call = channel.unary_unary("/test.Echo/Unary")
    reply, state = call.with_call(b"hello", metadata=allowed, timeout=30)
    assert (reply.decode(), dict(state.trailing_metadata())["x-sum"]) == (TENANTS[0], "7")
    for metadata, code in (([], "UNAUTHENTICATED"), (roleless, "PERMISSION_DENIED"), (allowed, "NOT_FOUND")):
        with pytest.raises(grpc.RpcError) as failed:
            call(b"fail", metadata=metadata, timeout=30)
        assert failed.value.code().name == code
    assert calls == [b"hello", b"fail"]

    outbox = queue.Queue()
    replies = channel.stream_stream("/test.Echo/Chat")(iter(outbox.get, None), metadata=allowed, timeout=30)
    for message in (b"one", b"x" * 2_000_000, b"three"):
        outbox.put(message)
        assert next(replies) == message.upper()
    outbox.put(None)
    assert (list(replies), replies.code()) == ([], grpc.StatusCode.OK)


def test_websockets(site):
    callers = []

    def echo(socket):
        callers.append(socket.request.headers["x-tenantgate-tenant"])
        for message in socket:
            socket.send(message)

    server = site.stack.enter_context(serve(echo, "127.0.0.1", 0, subprotocols=["chat"]))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{server.socket.getsockname()[1]}"
    site.route["auth"]["token_sources"] = [{"query": "access_token"}]
    url, trust = f"wss://localhost:{site.start().port}/", ssl.create_default_context(cafile=site.ca)
    with pytest.raises(InvalidStatus, match="401"), connect(url, ssl=trust):
        pass
    with connect(f"{url}?access_token={site.signer.token()}", ssl=trust, subprotocols=["chat"]) as socket:
        for message in ("text", bytes(range(256)) * 2000):
            socket.send(message)
            assert socket.recv(30) == message
    assert (socket.subprotocol, socket.close_code, callers) == ("chat", 1000, [TENANTS[0]])


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl_uploads_after_100_continue_and_reads_an_early_refusal(site, version):
    upload, url = site.folder / "upload", site.start().url
    upload.write_bytes(bytes(range(256)) * 20_000)

    def put(token, *options):
        command = ["curl", "-sS", f"--http{version}", "--cacert", site.ca, "-H", f"Authorization: Bearer {token}"]
        command += ["-T", upload, "-o", "/dev/null", "-w", "%{http_version} %{http_code}", *options, url]
        return subprocess.run(command, capture_output=True, text=True).stdout

    assert put("bad", "-H", "Expect:") == f"{version} 401"
    post = ["curl", "-s", f"--http{version}", "--cacert", site.ca, "--data-binary", f"@{upload}", url]
    assert all("invalid_token" in subprocess.check_output(post, text=True) for _ in range(10))
    assert put(site.signer.token()) == f"{version} 200"
    assert [seen.body for seen in site.backend.seen] == [upload.read_bytes()]


def test_h2load_with_four_tokens_of_12_kb(site):
    site.backend.socket.listen(128)
    primary, *others = (f"Bearer {site.signer.token(tenant, groups=[tenant] * 230)}" for tenant in TENANTS)
    headers = ["-H", f"authorization: {primary}", "-H", f"x-ms-authorization-auxiliary: {', '.join(others)}"]
    output = subprocess.check_output(["h2load", "-n200", "-c2", "-m10", *headers, site.start().url], text=True)
    assert "Application protocol: h2" in output and "status codes: 200 2xx" in output
    assert len(site.backend.seen) == 200
