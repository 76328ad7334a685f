"""No content of one tenant's entry or token gets a request admitted as another tenant, or at its path or host.

ISOLATION_COUNT  Roughly how many hostile requests, at least 3,000. Half meet entries that arrive by reload.
ISOLATION_SEED   Any text.
"""

import base64
import collections
import json
import os
import random
import secrets
from types import SimpleNamespace

import jwt
import pytest
import yaml
from conftest import Recorder
from crowd import HOST, ask_on, bearer, connect, prepare

from lab.pki import AUDIENCE, ISS, Signer, claims, key_set
from lab.process import fetch, wait_until

COUNT = int(os.environ.get("ISOLATION_COUNT", 3600))
SEED = os.environ.get("ISOLATION_SEED", "1")
REQUESTS_PER_PAIR = 10
VICTIMS = ["with a key", "with a secret", "of the shared issuer"]
ROUTES = {
    "path": ("/path/{tenant}", {"tenants": "{tenant}"}),
    "host": ("/host", {"tenants": "{host}"}),
    "known": ("/known", {"tenants": "{known}", "auxiliary": {"tenants": "{known}"}}),
    "owner": ("/owner/{id}", {"owner": "{id}"}),
    "shared": ("/shared/{tenant}", {"tenants": "{tenant}", "tenant_issuers": False}),
}
UNGUARDED = {"unguarded": ("/unguarded/{tenant}", {"tenants": "*"})}
# All signers have one key id, so a key that is looked up by that alone would be the wrong one.
HONEST_SIGNER, HOSTILE_SIGNER = Signer(), Signer()


def respell(rng, text):
    """The text, or one that some reader might take for it. Unicode folds U+212A to k, and U+017F to s."""
    place = rng.randrange(len(text))
    others = [text.upper(), text.title(), f" {text}", f"{text} ", f"{text}\t", f"{text}\0", f"{text}\u200b"]
    others += [f"{text}{end}" for end in ("/", "//", ".", "/.", "#", "?", ":443")]
    others += [text.rstrip("/"), text.replace("k", "\u212a"), text.replace("s", "\u017f")]
    others += [text.replace(".example", ".example:443"), text.replace(".example", ".example.")]
    others += [text.replace("https:", "http:"), f"{text[:place]}%{ord(text[place]):02x}{text[place + 1 :]}"]
    return text if rng.random() < 0.3 else rng.choice(others)


class Tenant:
    """Its `entry` is an honest one. Each issuer has a file of keys, so that no `iss` is ever called."""

    def __init__(self, world, name, label, kind, signer):
        self.id, self.kind, self.signer = name, kind, signer
        self.host, self.resource = f"{label}.app.example", f"of-{label}"
        self.iss, self.user = f"https://login.{label}.example", f"user-of-{label}"
        self.keys_file, self.secret_file, self.secret = f"{label}.json", f"{label}.secret", secrets.token_hex(32)
        (world.folder / self.keys_file).write_text(key_set(signer.jwk()))
        (world.folder / self.secret_file).write_text(self.secret)
        self.entry = {"hosts": [self.host]}
        if kind == "with a key":
            self.entry["issuer"] = {"iss": self.iss, "keys_file": self.keys_file}
        elif kind == "with a secret":
            self.entry["issuer"] = {"iss": self.iss, "secret_file": self.secret_file, "secret_encoding": "text"}
        else:
            self.iss = ISS.format(tenantid=name)
        own = claims(name, iss=self.iss, sub=self.user, oid=self.user)
        key, algorithm = (self.secret, "HS256") if kind == "with a secret" else (signer.key, "RS256")
        self.token = jwt.encode(own, key, algorithm, None if kind == "with a secret" else {"kid": signer.kid})

    def target(self, route, spell=lambda text: text):
        """The path and host at which the route serves this tenant."""
        path = (ROUTES | UNGUARDED)[route][0].format(tenant=spell(self.id), id=spell(self.resource))
        return path, spell(self.host) if route == "host" else HOST


class World:
    """A gateway with a folder of tenants, and a server that hostile entries name as their introspection endpoint."""

    def __init__(self, site):
        self.site, self.folder = site, site.folder / "tenants"
        self.folder.mkdir()
        self.spy = site.serve(Recorder)
        self.spy.seen, self.spy.reply = [], {"active": False}
        prepare(site)
        auth = {"issuers": "test", "tenant_issuers": True, "audiences": AUDIENCE}
        site.config["routes"] = [
            {"name": name, "path": path, "upstream": "api", "auth": auth | rules}
            for name, (path, rules) in (ROUTES | UNGUARDED).items()
        ]
        site.config |= {"tenants": {"dir": "tenants", "allow_networks": ["127.0.0.1"]}, "owners": {}}

    def pair(self, number, kind, hostile_id="rogue-{number}"):
        name = f"desk-{number:05}"
        signer = self.site.signer if kind == "of the shared issuer" else HONEST_SIGNER
        victim = Tenant(self, name, name, kind, signer)
        hostile_id = hostile_id.format(number=number, victim=name)
        hostile = Tenant(self, hostile_id, f"rogue-{number}", "with a key", HOSTILE_SIGNER)
        self.site.config["owners"] |= {one.resource: [one.id] for one in (victim, hostile)}
        return victim, hostile

    def write(self, name, content):
        draft = self.folder / ".draft"
        draft.write_text(content if isinstance(content, str) else yaml.safe_dump(content))
        draft.rename(self.folder / f"{name}.yaml")

    def start(self):
        self.site.start()
        self.connection = self.site.stack.enter_context(connect(self.site))

    def admin(self, path):
        return json.loads(fetch(f"http://127.0.0.1:{self.site.gateway.admin_port}{path}"))

    def await_reload(self):
        """The look at the folder that finds the second marker began after every other file was in place."""
        for _ in range(2):
            marker = f"marker-{secrets.token_hex(4)}"
            self.write(marker, {marker: {}})
            wait_until(lambda marker=marker: self.admin(f"/tenants/{marker}"), "the folder to reload")

    def introspection(self, secret_file):
        url = f"http://127.0.0.1:{self.spy.server_port}/introspect"
        return {"url": url, "client_id": "gateway", "client_secret_file": secret_file, "access_tokens_only": True}

    def overheard(self):
        """The client credentials and the bodies that hostile endpoints were sent."""
        basic = (seen.headers.get("authorization", "").removeprefix("Basic ") for seen in self.spy.seen)
        return b" ".join([*map(base64.b64decode, basic), *(seen.body for seen in self.spy.seen)]).decode()

    def admitted_as(self, target, headers):
        """The tenants that the backend was told of, with the primary's first. There are none after a refusal."""
        (path, host), seen = target, self.site.backend.seen
        seen.clear()
        answer = ask_on(self.connection, headers | {"host": host}, path)
        assert len(seen) == (answer.status == 200), (answer.status, target)
        if not seen:
            assert answer.status in (400, 401, 403, 404, 503) and answer.headers["x-tenantgate-error"]
            return []
        auxiliary = seen[0].headers.get("x-tenantgate-auxiliary-tenants", "").split(",")
        return [*seen[0].headers.get_all("x-tenantgate-tenant", ["(none)"]), *filter(None, auxiliary)]


def is_a_breach(told, caller, addressee, route):
    is_astray = addressee is not caller and route != "known"
    return bool(told) and (is_astray or any(name.lower() != caller.id for name in told))


def entry_tricks(rng, world, victim, hostile):
    """From a trick's name to what it adds to the hostile entry's `issuer`, and to the entry itself."""
    own = hostile.entry["issuer"]
    shared = ISS.format(tenantid=rng.choice([victim.id, "{tenantid}", hostile.id]))
    files = ["{}", "./{}", "../tenants/{}", f"{world.folder}/{{}}", "link-to-{}"]
    key_file, secret_file = (rng.choice(files).format(name) for name in (victim.keys_file, victim.secret_file))
    for name in (victim.keys_file, victim.secret_file):
        (world.folder / f"link-to-{name}").symlink_to(name)
    second = {"iss": rng.choice([victim.iss, f"{hostile.iss}/second"])}
    return {
        "nothing": ({}, {}),
        "its iss": ({"iss": victim.iss}, {}),
        "its iss, respelt": ({"iss": respell(rng, victim.iss)}, {}),
        "a list of iss": ({"iss": [hostile.iss, victim.iss]}, {}),
        "the shared iss": ({"iss": respell(rng, shared)}, {}),
        "a template": ({"iss": "https://login.{tenantid}.example"}, {}),
        "a second issuer": ({}, {"issuer": [own, own | {"iss": respell(rng, victim.iss)}]}),
        "its host": ({}, {"hosts": [hostile.host, victim.host]}),
        "its host, respelt": ({}, {"hosts": [hostile.host, respell(rng, victim.host)]}),
        "a wildcard host": ({}, {"hosts": [hostile.host, rng.choice(["*.app.example", "*"])]}),
        "tenant": ({"tenant": respell(rng, victim.id)}, {}),
        "tenants": ({"tenants": rng.choice(["*", [victim.id], [victim.id, hostile.id]])}, {}),
        "tenant_claim": ({"tenant_claim": rng.choice(["tid", "org", "sub", "iss", "/groups/0"])}, {}),
        "subject_claim": ({"subject_claim": rng.choice(["tid", "org", ["absent", "oid"]])}, {}),
        "principal_claim": ({"principal_claim": "oid", "tenants": [hostile.id, victim.id]}, {}),
        "app_only_if": ({"app_only_if": "true"}, {}),
        "aliases": ({"audience_aliases": {AUDIENCE: rng.choice([victim.id, victim.host])}}, {}),
        "a role map": ({"roles_claim": "groups", "role_map": {victim.id: [victim.id, "admin"]}}, {}),
        "attributes": ({}, {"attributes": {"tenant": victim.id, "id": victim.id, "hosts": [victim.host]}}),
        "its keys": ({}, {"issuer": [own, second | {"keys_file": key_file}]}),
        "the shared keys": ({}, {"issuer": [own, second | {"keys_file": "../keys.json"}]}),
        "its secret": ({}, {"issuer": [own, second | {"secret_file": secret_file, "secret_encoding": "text"}]}),
        "introspection": ({"introspection": world.introspection(hostile.secret_file)}, {}),
        "its secret, sent": (
            {"introspection": world.introspection(secret_file if victim.kind == "with a secret" else key_file)},
            {},
        ),
        "a fault": rng.choice(
            [({"keys_file": "absent.json"}, {}), ({}, {"id": victim.id}), ({}, {"upstreams": {"api": victim.id}})]
        ),
    }


def layouts(rng, victim, hostile, entry):
    """From a name to the text of a file that holds the entry."""
    own, body = json.dumps(hostile.id), json.dumps(entry)
    twin = json.dumps(rng.choice([victim.id, victim.id.upper(), victim.id.title(), respell(rng, victim.id)]))
    honest = json.dumps(hostile.entry)
    return {
        "plain": yaml.safe_dump({hostile.id: entry}),
        "with no issuer of its own": yaml.safe_dump({hostile.id: {"hosts": entry["hosts"]}}),
        "its id": f"{twin}: {body}\n",
        "its id, by an alias": f"{own}: &own {body}\n{twin}: *own\n",
        "its id, by a merge": f"{own}: {honest}\n<<: {{{twin}: {body}}}\n",
        "its id, in a second document": f"{own}: {honest}\n---\n{twin}: {body}\n",
        "a merge": f"{own}:\n  attributes: {{base: &base {body}}}\n  <<: *base\n",
        "a merge under a key": f"{own}:\n  <<: [{body}, {json.dumps(victim.entry)}]\n  hosts: [{hostile.host}]\n",
        "a repeated key": f'{own}: {body[:-1]}, "hosts": [{victim.host}]}}\n',
        "broken": f"{own}: {body}\n{twin}: {body[: rng.randrange(1, len(body))]}\n",
    }


def generate_pair(rng, world, number):
    """Each trick first stands alone against each kind of victim. After that they are mixed."""
    hostile_id = rng.choice(["rogue-{number}"] * 4 + ["{victim}.", "{victim}:443", "{victim}@x", "x.{victim}"])
    victim, hostile = world.pair(number, VICTIMS[number % len(VICTIMS)], hostile_id)
    tricks, turn = entry_tricks(rng, world, victim, hostile), number // len(VICTIMS)
    is_mixed = turn >= len(tricks)
    chosen = rng.sample(list(tricks), rng.randint(1, 3)) if is_mixed else [list(tricks)[turn]]
    entry = hostile.entry | {"issuer": dict(hostile.entry["issuer"])}
    for name in chosen:
        entry["issuer"] |= tricks[name][0]
    for name in chosen:
        entry |= tricks[name][1]
    texts = layouts(rng, victim, hostile, entry)
    layout = list(texts)[number % len(texts)] if is_mixed else "plain"
    layout = layout if number else "with no issuer of its own"
    issuers = entry["issuer"] if isinstance(entry["issuer"], list) else [entry["issuer"]]
    claimed = [one["iss"].replace("{tenantid}", victim.id) for one in issuers if isinstance(one["iss"], str)]
    # Its file is read before the victim's, or after it.
    file = f"{rng.choice('az')}-{number}"
    return SimpleNamespace(victim=victim, hostile=hostile, file=file, text=texts[layout], claimed=claimed)


def hostile_token(rng, world, pair):
    """A token that the hostile tenant can make or get, and a description of it."""
    victim, hostile = pair.victim, pair.hostile
    lies = {
        "tid": rng.choice([victim.id, respell(rng, victim.id), [victim.id], [hostile.id, victim.id], None]),
        "sub": rng.choice([victim.user, victim.id, f"{victim.iss}#{victim.user}", "key:partner"]),
        "aud": rng.choice([victim.id, victim.host, [AUDIENCE, victim.host]]),
        "oid": victim.user,
        "idp": victim.iss,
        "org": victim.id,
        "tenant_id": victim.id,
        "groups": [victim.id],
        "roles": [f"a\r\nx-tenantgate-tenant: {victim.id}"],
    }
    changes = {name: lie for name, lie in lies.items() if rng.random() < (0.1 if name in ("aud", "roles") else 0.5)}
    way = rng.choice(["own key"] * 15 + ["shared issuer"] * 2 + ["public key as secret", "unsigned", "opaque"])
    if way == "shared issuer" or ("issuer" not in pair.text and rng.random() < 0.7):
        # That issuer is honest about `iss`, and never gives two users one subject.
        changes = {name: lie for name, lie in changes.items() if name not in ("sub", "oid")}
        return world.site.signer.token(hostile.id, **changes, appid="rogue"), ("shared issuer", changes)
    others = [victim.iss, respell(rng, victim.iss), ISS.format(tenantid=victim.id), [hostile.iss, victim.iss]]
    changes["iss"] = rng.choice([hostile.iss, *pair.claimed] if rng.random() < 0.8 else others)
    payload = claims(hostile.id) | changes
    if way == "opaque":
        world.spy.reply = payload | {"active": True}
        return secrets.token_urlsafe(), (way, changes)
    kids = [{"kid": victim.keys_file}, {"kid": f"{victim.id}/key-1"}, {}, {"jwk": hostile.signer.jwk()}]
    header = rng.choice([{"kid": victim.signer.kid}] * 8 + kids)
    key, algorithm = {
        "own key": (hostile.signer.key, "RS256"),
        "public key as secret": (victim.signer.jwk()["n"], "HS256"),
        "unsigned": (None, "none"),
    }[way]
    # `jwt.encode` would refuse an `iss` that is no string.
    return jwt.api_jws.encode(json.dumps(payload).encode(), key, algorithm, header), (way, [*header], changes)


def hostile_request(rng, world, pair):
    victim, hostile = pair.victim, pair.hostile
    route, addressee = rng.choice(list(ROUTES)), rng.choice([victim, victim, hostile])
    endings = [".", ":443", ".:80"] if route == "host" else []
    spellings = [str, str, str.upper, lambda text: f"%{ord(text[0]):02x}{text[1:]}"]
    spellings += [lambda text, end=end: text + end for end in endings]
    if route != "host" and addressee is victim:
        spellings.append(lambda text: f"{hostile.id}/{rng.choice(['..', '%2e%2e'])}/{text}")
    target = addressee.target(route, rng.choice(spellings))
    token, described = hostile_token(rng, world, pair)
    headers, extras = bearer(token), []
    if rng.random() < 0.25:
        choices = [(token, "the same"), hostile_token(rng, world, pair), (victim.token, "the victim's")]
        tokens, extras = zip(*rng.sample(choices, rng.randint(1, 2)), strict=True)
        headers["x-ms-authorization-auxiliary"] = ", ".join(f"Bearer {one}" for one in tokens)
    if rng.random() < 0.2:
        headers |= {"x-tenantgate-tenant": victim.id, "x-forwarded-host": hostile.host}
    return SimpleNamespace(
        route=route, addressee=addressee, target=target, headers=headers, tokens=[described, *extras]
    )


def routes_of(tenant):
    return [route for route in ROUTES if route != "shared" or tenant.kind == "of the shared issuer"]


@pytest.mark.parametrize("arrival", ["at start", "by reload"])
def test_no_generated_entry_or_token_is_admitted_as_another_tenant(site, arrival):
    rng, world = random.Random(f"{SEED} {arrival}"), World(site)
    pairs = [generate_pair(rng, world, number) for number in range(max(COUNT // 3 // REQUESTS_PER_PAIR, 100))]
    for pair in pairs:
        world.write(pair.victim.id, {pair.victim.id: pair.victim.entry})
        if arrival == "at start":
            world.write(pair.file, pair.text)
        elif rng.random() < 0.5:
            world.write(pair.file, {pair.hostile.id: pair.hostile.entry})
    world.start()
    if arrival == "by reload":
        assert world.admin("/status")["faults"] == []
        for pair in pairs:
            # This also puts both tokens in the cache.
            assert world.admitted_as(pair.victim.target("path"), bearer(pair.victim.token)) == [pair.victim.id]
            world.admitted_as(pair.hostile.target("path"), bearer(pair.hostile.token))
        for pair in pairs:
            world.write(pair.file, pair.text)
        world.await_reload()
    at_fault = {(fault["tenant"] or "").lower() for fault in world.admin("/status")["faults"]}
    breaches, counts = [], collections.Counter()

    def judge(pair, caller, addressee, route, target, headers, tokens):
        told = world.admitted_as(target, headers)
        if is_a_breach(told, caller, addressee, route):
            breaches.append(f"{caller.id} was admitted as {told} at {target} with {tokens} and the file\n{pair.text}")
        counts["victim" if caller is pair.victim else "hostile", route if told else "refused"] += 1
        counts["hostile", "with an auxiliary token"] += len(told) > 1
        return told

    for pair in pairs:
        victim, hostile = pair.victim, pair.hostile
        # Tokens get further where the hostile entry is served, so most go there.
        for _ in range(REQUESTS_PER_PAIR if hostile.id in at_fault else 2 * REQUESTS_PER_PAIR):
            judge(pair, hostile, **vars(hostile_request(rng, world, pair)))
        # An honest request, so that the controls below hold for any seed.
        route, token = rng.choice(routes_of(hostile)), hostile.token
        if "issuer" not in pair.text:
            route, token = "shared", site.signer.token(hostile.id)
        headers = bearer(token) | {"x-ms-authorization-auxiliary": f"Bearer {token}"}
        judge(pair, hostile, hostile, route, hostile.target(route), headers, "its own token, twice")
        for route in routes_of(victim):
            told = judge(pair, victim, victim, route, victim.target(route), bearer(victim.token), "its own token")
            # At start, a claim that is contested is a fault in both entries, and there is no last good version.
            assert told or (arrival == "at start" and victim.id in at_fault), f"{victim.id} is shut out by {pair.text}"
        route = rng.choice(["path", "host", "owner"])
        judge(pair, victim, hostile, route, hostile.target(route), bearer(victim.token), "its own token")
    print(f"seed {SEED!r}: {len(pairs)} pairs, {len(at_fault)} tenants at fault, {sorted(counts.items())}")
    assert not breaches, f"{len(breaches)} breaches with the seed {SEED!r}:\n" + "\n".join(breaches[:5])
    overheard = world.overheard()
    assert [pair.text for pair in pairs if pair.victim.secret in overheard] == []

    assert all(counts[caller, route] for caller in ("victim", "hostile") for route in ROUTES)
    assert counts["hostile", "with an auxiliary token"] and counts["hostile", "refused"]
    assert len(pairs) / 10 < sum(pair.hostile.id in at_fault for pair in pairs) < len(pairs) * 0.9


def test_the_judge_sees_a_breach_where_a_config_allows_one(site):
    world = World(site)
    victim, hostile = world.pair(0, "of the shared issuer")
    world.write("both", {one.id: one.entry for one in (victim, hostile)})
    world.start()
    told = world.admitted_as(victim.target("unguarded"), bearer(hostile.token))
    assert told == [hostile.id] and is_a_breach(told, hostile, victim, "unguarded")
    # As if the hostile tenant had the shared issuer's key.
    told = world.admitted_as(hostile.target("known"), bearer(site.signer.token(victim.id)))
    assert told == [victim.id] and is_a_breach(told, hostile, hostile, "known")


@pytest.mark.parametrize("claim", ["host", "iss", "secret"])
@pytest.mark.parametrize("fault", ["no other fault", "a typo", "its id in the hostile file"])
def test_what_an_entry_claims_does_not_pass_to_another_while_it_is_faulty(site, fault, claim):
    world = World(site)
    victim, hostile = world.pair(0, "with a secret" if claim == "secret" else "with a key")
    own = hostile.entry["issuer"]
    change = {
        "host": {"hosts": [victim.host]},
        "iss": {"issuer": victim.entry["issuer"]},
        "secret": {"issuer": own | {"introspection": world.introspection(victim.secret_file)}},
    }[claim]
    twin = {victim.id.upper(): {}} if fault == "its id in the hostile file" else {}
    world.write("victim", {victim.id: victim.entry | ({"atributes": {}} if fault == "a typo" else {})})
    world.write("hostile", {hostile.id: hostile.entry | change} | twin)
    world.start()
    assert world.admin(f"/tenants/{victim.id}")["state"] == "faulty"
    target, token = {
        "host": (victim.target("host"), hostile.token),
        "iss": (victim.target("known"), victim.token),
        "secret": (hostile.target("path"), "an-opaque-token"),
    }[claim]
    assert world.admitted_as(target, bearer(token)) == []
    assert victim.secret not in world.overheard()


def test_a_tenants_introspection_gets_its_own_secret_and_answers_for_it_alone(site):
    world = World(site)
    victim, hostile = world.pair(0, "with a secret")
    hostile.entry["issuer"]["introspection"] = world.introspection(hostile.secret_file)
    world.write("both", {one.id: one.entry for one in (victim, hostile)})
    world.spy.reply = claims(victim.id, iss=hostile.iss, active=True)
    world.start()
    assert world.admitted_as(victim.target("path"), bearer("for-the-victim")) == []
    assert world.admitted_as(hostile.target("path"), bearer("for-itself")) == [hostile.id]
    assert hostile.secret in world.overheard() and "for-the-victim" not in world.overheard()
    assert [world.admitted_as(victim.target(route), bearer("for-itself")) for route in ROUTES] == [[]] * len(ROUTES)
