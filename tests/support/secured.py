"""More listeners for the tests' broker, which want TLS, a login or both."""

from pathlib import Path

import trustme
from cryptography.hazmat.primitives import serialization

from tests.support.server import free_port

USER, PASSWORD = "fyke", "a-password-for-tests"

_PROTOCOLS = {"CERTIFIED": "SSL", "LOGIN": "SASL_PLAINTEXT", "BOTH": "SASL_SSL"}
_MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
_SECURITY = "org.apache.kafka.common.security"


class Secured:
    """`CERTIFIED` wants a client's certificate, `LOGIN` a password, and `BOTH` that within TLS."""

    def __init__(self, folder: Path) -> None:
        self._authority = trustme.CA()
        self.ca, self.cert, self.key = (folder / f"{name}.pem" for name in ("ca", "cert", "key"))
        self._authority.cert_pem.write_to_path(self.ca)
        client = self._authority.issue_cert("client.example")
        client.cert_chain_pems[0].write_to_path(self.cert)
        client.private_key_pem.write_to_path(self.key)
        self.addresses = {name: f"127.0.0.1:{free_port()}" for name in _PROTOCOLS}

    def listeners(self) -> list[str]:
        return [f"{name}://{address}" for name, address in self.addresses.items()]

    def properties(self) -> dict[str, str]:
        own = self._authority.issue_cert("127.0.0.1")
        key = serialization.load_pem_private_key(own.private_key_pem.bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        protocols = _PROTOCOLS | {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
        found = {
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.key": _one_line(key),
            "ssl.keystore.certificate.chain": _one_line(own.cert_chain_pems[0].bytes()),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.certificates": _one_line(self.ca.read_bytes()),
            "listener.name.certified.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(_MECHANISMS),
        }
        plain = f'{_SECURITY}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        scram = f"{_SECURITY}.scram.ScramLoginModule required;"
        for listener in ("login", "both"):
            for mechanism in _MECHANISMS:
                name = f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config"
                found[name] = plain if mechanism == "PLAIN" else scram
        return found

    def format_options(self) -> list[str]:
        users = [f"{mechanism}=[name={USER},password={PASSWORD}]" for mechanism in _MECHANISMS[1:]]
        return [part for user in users for part in ("--add-scram", user)]


def _one_line(pem: bytes) -> str:
    return pem.decode().replace("\n", " ")
