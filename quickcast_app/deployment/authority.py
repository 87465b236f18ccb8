"""A deployment's own certificate authority."""

import ipaddress
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from quickcast_app.deployment.folder import Folder
from quickcast_app.errors import InputError

RENEW_WITHIN = timedelta(days=90)
_LIFE = timedelta(days=820)  # Apple's systems refuse a server's certificate that lasts over 825 days
_AUTHORITY_LIFE = timedelta(days=3650)
_CLOCK_ERROR = timedelta(days=1)
_KEY, _CERTIFICATE = "authority/ca.key", "authority/ca.pem"


class Authority:
    """Its key may be kept elsewhere until something needs signing. Renewal keeps every key."""

    def __init__(self, folder: Folder, now: datetime) -> None:
        self._folder, self._now = folder, now
        held = self._read_certificate(_CERTIFICATE)
        self._key = None if held and folder.read(_KEY) is None else self._private_key(_KEY)
        if held and self._key and held.public_key() != self._key.public_key():
            raise InputError(f"{folder.path / _KEY} is not the key of {folder.path / _CERTIFICATE}")
        if held and not self._is_due(held):
            self._certificate = held
        else:
            public_key = self._signing_key(_CERTIFICATE).public_key()
            # Named after its key, so that a renewed certificate still vouches for what the old one signed.
            label = x509.SubjectKeyIdentifier.from_public_key(public_key).digest.hex()[:12]
            name = held.subject if held else _name(f"QuickCast authority {label}")
            extensions = [
                (x509.BasicConstraints(ca=True, path_length=0), True),
                (_usage(signs_others=True), True),
            ]
            self._certificate = self._sign(_CERTIFICATE, name, name, public_key, _AUTHORITY_LIFE, extensions)
        self.pem = self._certificate.public_bytes(serialization.Encoding.PEM)
        if folder.is_edited(_CERTIFICATE) and self._certificate is held:
            folder.keep(_CERTIFICATE)
        else:
            folder.put(_CERTIFICATE, self.pem)

    def issue(self, stem: str, subject: str, server_names: Sequence[str] = ()) -> None:
        """Sees to STEM.key and STEM.pem. With no `server_names` it is a client's, and cannot pose as a server."""
        path, public_key = f"{stem}.pem", self._private_key(f"{stem}.key").public_key()
        certificate = self._read_certificate(path)
        if certificate and self._folder.is_edited(path) and certificate.issuer != self._certificate.subject:
            self._folder.keep(path)  # the user's own, from another authority
            return
        names = [_server_name(name) for name in dict.fromkeys(server_names)]
        if not (certificate and self._still_serves(certificate, public_key, names)):
            purpose = ExtendedKeyUsageOID.SERVER_AUTH if names else ExtendedKeyUsageOID.CLIENT_AUTH
            extensions = [
                (x509.BasicConstraints(ca=False, path_length=None), True),
                (_usage(signs_others=False), True),
                (x509.ExtendedKeyUsage([purpose]), False),
            ]
            if names:
                extensions.append((x509.SubjectAlternativeName(names), False))
            issuer = self._certificate.subject
            certificate = self._sign(path, _name(subject), issuer, public_key, _LIFE, extensions)
        self._folder.put(path, certificate.public_bytes(serialization.Encoding.PEM))

    def _still_serves(
        self, certificate: x509.Certificate, public_key: Any, names: list[x509.GeneralName]
    ) -> bool:
        try:
            certificate.verify_directly_issued_by(self._certificate)
        except (ValueError, InvalidSignature):
            return False
        listed = [
            each.value for each in certificate.extensions if each.oid == x509.SubjectAlternativeName.oid
        ]
        same_names = [name for each in listed for name in each] == names
        return same_names and certificate.public_key() == public_key and not self._is_due(certificate)

    def _is_due(self, certificate: x509.Certificate) -> bool:
        return (
            not certificate.not_valid_before_utc <= self._now < certificate.not_valid_after_utc - RENEW_WITHIN
        )

    def _sign(
        self,
        path: str,
        subject: x509.Name,
        issuer: x509.Name,
        public_key: Any,
        life: timedelta,
        extensions: Sequence[tuple[x509.ExtensionType, bool]],
    ) -> x509.Certificate:
        key, start = self._signing_key(path), self._now - _CLOCK_ERROR
        builder = x509.CertificateBuilder(issuer, subject, public_key, x509.random_serial_number())
        builder = builder.not_valid_before(start).not_valid_after(start + life)
        for extension, critical in (
            *extensions,
            (x509.SubjectKeyIdentifier.from_public_key(public_key), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
        ):
            builder = builder.add_extension(extension, critical)
        return builder.sign(key, hashes.SHA256())

    def _signing_key(self, needed_for: str) -> Any:
        if not self._key:
            raise InputError(
                f"{needed_for} needs signing, so put the authority's key back at {self._folder.path / _KEY}"
            )
        return self._key

    def _private_key(self, path: str) -> Any:
        data = self._folder.secret(path, _new_key)
        try:
            return serialization.load_pem_private_key(data, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError(
                f"{self._folder.path / path} is not a private key in PEM with no password. "
                "Restore it, or delete it and give --new-secrets"
            ) from None

    def _read_certificate(self, path: str) -> x509.Certificate | None:
        data = self._folder.read(path)
        try:
            return None if data is None else x509.load_pem_x509_certificate(data)
        except ValueError:
            raise InputError(
                f"{self._folder.path / path} is not a certificate; delete it to get a new one"
            ) from None


def _new_key() -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text.encode()[:64].decode(errors="ignore"))])


def _server_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


def _usage(signs_others: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=signs_others,
        crl_sign=signs_others,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
