"""Fresh certificates, and tokens signed by PyJWT."""

import datetime
import ipaddress
import json
import time
import uuid
from pathlib import Path
from typing import Any

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from jwt.algorithms import RSAAlgorithm

TENANTS = [f"{x * 8}-{x * 4}-4{x * 3}-8{x * 3}-{x * 12}" for x in "abcd"]
CLIENT = "0f0f0f0f-1111-4222-8333-444444444444"
AUDIENCE = "https://api.example.com"
ISS = "https://sts.example.com/{tenantid}/"


def private_pem(key: PrivateKeyTypes) -> str:
    encoding, layout = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(encoding, layout, serialization.NoEncryption()).decode()


class Authority:
    """Writes ca.pem to a folder, and issues certificates for this machine there."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / "ca.pem"
        self._key = ec.generate_private_key(ec.SECP256R1())
        builder = self._builder("test CA", self._key).add_extension(x509.BasicConstraints(True, 0), True)
        usage = x509.KeyUsage(False, False, False, False, False, True, False, False, False)
        self._write(self.path, builder.add_extension(usage, True))
        self.issue()

    def issue(self, pause: float = 0) -> None:
        """Replaces key.pem and then, after `pause` seconds, cert.pem."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        (self.folder / "key.pem").write_text(private_pem(key))
        time.sleep(pause)
        builder = self._builder("localhost", key).add_extension(x509.SubjectAlternativeName(names), False)
        self._write(self.folder / "cert.pem", builder)

    def _builder(self, name: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={text}") for text in ("test CA", name))
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), serial, now - day, now + 30 * day)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        return builder.add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), False)

    def _write(self, path: Path, builder: x509.CertificateBuilder) -> None:
        path.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))


class Signer:
    def __init__(self, kid: str = "key-1") -> None:
        self.kid = kid
        self.key = rsa.generate_private_key(65537, 2048)

    def jwk(self) -> dict[str, Any]:
        numbers = RSAAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        return {"kty": "RSA", "use": "sig", "kid": self.kid, "n": numbers["n"], "e": numbers["e"]}

    def token(self, tenant: str = TENANTS[0], **changes: Any) -> str:
        return jwt.encode(claims(tenant, **changes), self.key, "RS256", {"kid": self.kid})


def key_set(*keys: dict[str, Any]) -> str:
    return json.dumps({"keys": keys})


def claims(tenant: str = TENANTS[0], **changes: Any) -> dict[str, Any]:
    """Those of an app-only Entra v1 token."""
    now, subject = int(time.time()), str(uuid.uuid4())
    usual = {"aud": AUDIENCE, "iss": ISS.format(tenantid=tenant), "iat": now, "nbf": now, "exp": now + 3600}
    return usual | {"appid": CLIENT, "idtyp": "app", "oid": subject, "sub": subject, "tid": tenant} | changes
