"""Proofs, encrypted tokens and forgeries."""

import base64
import json
import os
import time
import uuid

import jwt
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from features import digest
from jwt.algorithms import ECAlgorithm

from lab.pki import Signer
from sharing.request import Request, bearer


def segment(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def with_proofs(signer: Signer, tenant: str, count: int) -> list[Request]:
    key = ec.generate_private_key(ec.SECP256R1())
    jwk = ECAlgorithm.to_jwk(key.public_key(), as_dict=True)
    token = signer.token(tenant, cnf={"jkt": digest(json.dumps(jwk, sort_keys=True, separators=(",", ":")))})
    usual = {"htm": "GET", "htu": f"https://localhost{Request().path}", "ath": digest(token), "iat": int(time.time())}
    header = {"typ": "dpop+jwt", "jwk": jwk}
    proofs = (jwt.encode(usual | {"jti": str(uuid.uuid4())}, key, "ES256", header) for _ in range(count))
    return [Request(bearer(token, "DPoP") | {"dpop": proof}) for proof in proofs]


def encrypted(token: str, recipient: rsa.RSAPublicKey, is_sound: bool = True) -> Request:
    """An unsound one has a wrong tag, which shows only after the costly step."""
    header = segment(json.dumps({"alg": "RSA-OAEP-256", "enc": "A256GCM"}).encode())
    key, nonce = os.urandom(32), os.urandom(12)
    wrapped = recipient.encrypt(key, padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None))
    sealed = AESGCM(key).encrypt(nonce, token.encode(), header.encode())
    parts = (wrapped, nonce, sealed[:-16], sealed[-16:] if is_sound else bytes(16))
    return Request(bearer(".".join([header, *map(segment, parts)]), "EncryptedBearer"))


def opaque(kind: str) -> Request:
    return Request(bearer(f"{kind}_{uuid.uuid4().hex}"))


def with_invented_key_id(token: str) -> Request:
    header = segment(json.dumps({"alg": "RS256", "kid": uuid.uuid4().hex}).encode())
    return Request(bearer(f"{header}.{token.partition('.')[2]}"))


def with_bad_signature(signer: Signer, tenant: str) -> str:
    """The signature is another token's, so it takes a whole verification to refuse."""
    return f"{signer.token(tenant).rpartition('.')[0]}.{signer.token(tenant).rpartition('.')[2]}"
