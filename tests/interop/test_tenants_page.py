"""Follows "Two customers" in docs/tenants.md, with oidc-provider for acme and Glewlwyd for globex."""

import os
import re
import shlex
import subprocess

from test_openid_provider import start_provider
from test_providers import claims_of, post, start_glewlwyd

from lab.process import BINARY, ROOT, Process, free_port, wait_until


def blocks_of_the_section(ports):
    section = (ROOT / "docs/tenants.md").read_text().partition("\n## Two customers\n")[2].partition("\n## ")[0]
    section = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports[port[0]]), section)
    return re.findall(r"^```(\w+)\n(.*?)^```", section, re.DOTALL | re.MULTILINE)


class Terminal:
    """Runs the page's commands in a folder that starts empty."""

    def __init__(self, site):
        self.folder, programs = site.folder / "reader", site.folder / "bin"
        self.folder.mkdir()
        programs.mkdir()
        (programs / "tenantgate").symlink_to(os.path.abspath(BINARY))
        # The page's curl commands then print the response's head too.
        (programs / ".curlrc").write_text("include\nsilent\n")
        self.start = f"cd {shlex.quote(str(self.folder))}; export CURL_HOME={shlex.quote(str(programs))}"
        self.start += '; PATH="$CURL_HOME:$PATH"'

    def command(self, script):
        return ["bash", "-euo", "pipefail", "-c", f"{self.start}\n{script}"]

    def run(self, script):
        ran = subprocess.run(self.command(script), capture_output=True, text=True, timeout=30)
        assert ran.returncode == 0, script + ran.stderr
        return ran.stdout

    def outcome_of(self, curl):
        """As the page's comments write it: the status, and any error's code."""
        answer = self.run(curl)
        return " ".join([answer.split()[1], *re.findall(r"^x-tenantgate-error: (\w+)", answer, re.MULTILINE)])

    def await_the_comment(self, line):
        """The files that the last block changed may not be loaded yet."""
        wait_until(lambda: self.outcome_of(line) == line.rpartition("# ")[2], line, 15)


def test_the_page_leads_from_nothing_to_two_customers_a_suspension_and_a_revocation(site):
    oidc, glewlwyd, terminal = start_provider(site), start_glewlwyd(site), Terminal(site)

    def globex_user(name):
        form = {"grant_type": "password", "username": name, "password": "password", "scope": "orders"}
        return post(f"{glewlwyd}/token", form, "web").json()["access_token"]

    form = {"grant_type": "client_credentials", "scope": "read", "resource": "urn:signed"}
    tokens = {"acme": post(f"{oidc}/token", form, "app").json()["access_token"], "globex": globex_user("ada")}
    for tenant, token in tokens.items():
        (terminal.folder / f"{tenant}.token").write_text(f"{token}\n")

    port, outcomes, printed = free_port(), [], ""
    for language, text in blocks_of_the_section({"8000": port, "9464": free_port(), "8080": site.backend.server_port}):
        if language == "yaml":
            (terminal.folder / text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif "tenantgate serve" in text:
            site.stack.enter_context(Process(terminal.command(text), port, site.folder / "terminal.log"))
        elif text.startswith("curl"):
            for line in text.splitlines():
                terminal.await_the_comment(line)
                outcomes.append(line.rpartition("# ")[2])
            log = terminal.folder / "gateway.log"
            wait_until(lambda log=log: outcomes[-1].split()[-1] in log.read_text(), "the last request's log line", 15)
        else:
            assert "tenantgate status" not in text or "--admin" in text, "it would ask another gateway"
            printed = terminal.run(text)

    assert outcomes == ["200", "200", "401 tenant_not_allowed", "403 tenant_suspended", "401 token_revoked"]
    seen = {
        (own.path, own.headers["x-tenantgate-tenant"], own.headers["x-tenantgate-subject"]) for own in site.backend.seen
    }
    assert seen == {(f"/t/{tenant}/orders", tenant, claims_of(token)["sub"]) for tenant, token in tokens.items()}
    assert re.search(r"^state +serving$", printed, re.MULTILINE), printed
    assert f"{glewlwyd}: fetched" in printed
    assert "token_revoked" in printed.partition("from the newest\n")[2].splitlines()[0]

    url = f"http://127.0.0.1:{port}/t/globex/orders"
    assert terminal.outcome_of(f"curl -H 'Authorization: Bearer {globex_user('bob')}' {url}") == "200"
