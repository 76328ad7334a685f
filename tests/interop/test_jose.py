"""Every algorithm, on tokens from jwcrypto."""

import itertools
import json

import pytest
from jwcrypto import jwe, jwk, jwt

from lab.pki import claims

KEYS = {
    ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"): {"kty": "RSA", "size": 2048},
    ("ES256",): {"kty": "EC", "crv": "P-256"},
    ("ES384",): {"kty": "EC", "crv": "P-384"},
    ("ES512",): {"kty": "EC", "crv": "P-521"},
    ("EdDSA",): {"kty": "OKP", "crv": "Ed25519"},
    ("HS256", "HS384", "HS512"): {"kty": "oct", "size": 512},
}
MODES = ["A128GCM", "A192GCM", "A256GCM", "A128CBC-HS256", "A192CBC-HS384", "A256CBC-HS512"]


def signed(key, algorithm):
    token = jwt.JWT({"alg": algorithm}, claims(), algs=[algorithm])
    token.make_signed_token(key)
    return token.serialize()


@pytest.mark.parametrize("as_pem", [False, True])
@pytest.mark.parametrize("algorithms", KEYS, ids="+".join)
def test_each_signature_algorithm(site, algorithms, as_pem):
    key, other = (jwk.JWK.generate(**KEYS[algorithms]) for _ in range(2))
    if key.is_symmetric:
        site.config["issuers"]["test"]["secret_file"] = site.config["issuers"]["test"].pop("keys_file")
        text = key["k"]
    else:
        text = key.export_to_pem().decode() if as_pem else json.dumps({"keys": [key.export_public(as_dict=True)]})
    (site.folder / "keys.json").write_text(text)
    site.start()
    for algorithm in algorithms:
        assert site.get(signed(key, algorithm)).status_code == 200
        site.assert_refused(signed(other, algorithm), "signature_invalid")


def test_each_encryption_mode(site):
    key, other = (jwk.JWK.generate(kty="RSA", size=2048) for _ in range(2))
    (site.folder / "decrypt.pem").write_bytes(key.export_to_pem(private_key=True, password=None))
    site.config["decryption_keys"] = [{"key": "decrypt.pem"}]
    site.start()

    def encrypted(recipient, **header):
        allowed = [header["alg"], header["enc"]]
        return jwe.JWE(site.signer.token(), json.dumps(header), algs=allowed, recipient=recipient).serialize(True)

    for alg, enc, extra in itertools.product(["RSA-OAEP", "RSA-OAEP-256"], MODES, [{}, {"zip": "DEF", "x5t": "any"}]):
        token = encrypted(key, alg=alg, enc=enc, **extra)
        assert site.get(token, scheme="EncryptedBearer").status_code == 200
        head, _, tag = token.rpartition(".")
        for bad in (f"{head}.AAAA{tag[4:]}", f"{head}.{tag[:16]}", encrypted(other, alg=alg, enc=enc)):
            site.assert_refused(bad, "decryption_failed")
    site.assert_refused(encrypted(key, alg="RSA1_5", enc="A128GCM"), "decryption_failed")
