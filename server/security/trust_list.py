"""Which clients' certificates are accepted: the folders `pki/trusted` and `pki/rejected`."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes

from ...plugins.sdk.files import FileError
from .certificate_files import (
    MALFORMED,
    Credential,
    application_uri_of,
    der_of,
    extension,
    has_fit_key,
    parse_certificates,
    parse_credentials,
    read_bytes,
    thumbprint,
)
from .state_files import Stamp, save, stamp

log = logging.getLogger(__name__)

MAX_CHAIN_SIZE = 32 << 10
MAX_CHAIN_LENGTH = 8
MAX_REJECTED = 100


class Rejection(Enum):
    """Why a certificate is refused: the OPC UA status, and plain words."""

    INVALID = (0x80120000, "it is not a valid certificate")
    EXPIRED = (0x80140000, "it has expired or is not yet valid")
    ISSUER_EXPIRED = (0x80150000, "its CA's certificate has expired or is not yet valid")
    USE_NOT_ALLOWED = (0x80180000, "its key usage does not allow signing")
    UNTRUSTED = (0x801A0000, "it is not trusted")
    REVOKED = (0x801D0000, "it was revoked")
    ISSUER_REVOKED = (0x801E0000, "its CA's certificate was revoked")
    WEAK = (0x81140000, "it needs an RSA key of 2048 to 4096 bits and a SHA-2 signature")

    def __init__(self, status_code: int, reason: str) -> None:
        self.status_code = status_code
        self.reason = reason


@dataclass(frozen=True, slots=True)
class Entry:
    path: Path
    credential: Credential


class _Folder:
    """Holds files of any name, and parses each again only when it has changed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parsed: dict[Path, tuple[Stamp, list[Entry]]] = {}

    def files(self) -> list[Path]:
        try:
            return sorted(path for path in self.path.iterdir() if not path.name.startswith("."))
        except FileNotFoundError:
            return []

    def entries(self) -> list[Entry]:
        parsed = {}
        for path in self.files():
            with suppress(FileNotFoundError):
                latest, known = stamp(path), self._parsed.get(path)
                parsed[path] = known if known and known[0] == latest else (latest, _parse(path))
        self._parsed = parsed
        return [entry for _, entries in parsed.values() for entry in entries]

    def place_of(self, credential: Credential) -> Path:
        suffix = "der" if isinstance(credential, x509.Certificate) else "crl"
        return self.path / f"{thumbprint(credential)}.{suffix}"

    def discard(self, credential: Credential) -> None:
        entries = self.entries()
        for path in {entry.path for entry in entries if entry.credential == credential}:
            others = [
                e.credential for e in entries if e.path == path and e.credential != credential
            ]
            for other in others:  # the rest of a bundle stays
                save(self.place_of(other), der_of(other))
            if path not in map(self.place_of, others):
                path.unlink(missing_ok=True)


class TrustList:
    """Looks at the folders for each check, so that changes need no restart."""

    def __init__(self, state_dir: Path) -> None:
        self._trusted = _Folder(state_dir / "pki" / "trusted")
        self._rejected = _Folder(state_dir / "pki" / "rejected")
        self._complaint = ""

    def check(self, der_chain: bytes) -> Rejection | None:
        """Judge a client's certificate, which its CAs' may follow. An unknown one is kept."""
        try:
            sent = parse_certificates(der_chain) if len(der_chain) <= MAX_CHAIN_SIZE else []
        except FileError:
            return Rejection.INVALID
        if not 0 < len(sent) <= MAX_CHAIN_LENGTH:
            return Rejection.INVALID
        rejection: Rejection | None = Rejection.UNTRUSTED
        try:
            rejection = _judge(sent, [entry.credential for entry in self.trusted()])
            if rejection is Rejection.UNTRUSTED:
                self._keep_rejected(sent[0])
        except OSError as error:
            if self._complaint != error.strerror:
                self._complaint = error.strerror or ""
                log.error("cannot use %s: %s", error.filename, error.strerror)
        return rejection

    def trust(self, der: bytes) -> None:
        """Trust a client's or a CA's certificate, or take in a CA's revocation list.

        Of a chain only the first is trusted. Raises FileError or OSError.
        """
        credential = parse_credentials(der)[0]
        save(self._trusted.place_of(credential), der_of(credential))
        self._rejected.discard(credential)

    def remove(self, credential: Credential) -> None:
        self._trusted.discard(credential)
        self._rejected.discard(credential)

    def trusted(self) -> list[Entry]:
        return self._trusted.entries()

    def rejected(self) -> list[Entry]:
        return self._rejected.entries()

    def _keep_rejected(self, certificate: x509.Certificate) -> None:
        path = self._rejected.place_of(certificate)
        if path.exists():
            path.touch()  # a client that keeps trying is the last to be dropped
            return
        by_age = sorted(self._rejected.files(), key=lambda old: -old.stat().st_mtime_ns)
        for old in by_age[MAX_REJECTED - 1 :]:
            old.unlink(missing_ok=True)
        save(path, der_of(certificate), durable=False)


def is_authority(certificate: x509.Certificate) -> bool:
    """Many stacks flag a client's own certificate as a CA. Trusting it must admit no others."""
    constraints = extension(certificate, x509.BasicConstraints)
    usage = extension(certificate, x509.KeyUsage)
    if application_uri_of(certificate) and (not usage or usage.key_encipherment):
        return False
    return bool(constraints and constraints.ca and (not usage or usage.key_cert_sign))


def is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def flaw_of(certificate: x509.Certificate) -> Rejection | None:
    """Why a client with this certificate would be refused even if it were trusted."""
    usage = extension(certificate, x509.KeyUsage)
    if not has_fit_key(certificate) or _is_weakly_signed(certificate):
        return Rejection.WEAK
    if not is_current(certificate):
        return Rejection.EXPIRED
    return Rejection.USE_NOT_ALLOWED if usage and not usage.digital_signature else None


def _judge(sent: Sequence[x509.Certificate], trusted: Sequence[Credential]) -> Rejection | None:
    anchors = [one for one in trusted if isinstance(one, x509.Certificate)]
    # A renewed CA keeps its name and key: prefer the certificate that is valid now.
    chain = _chain(sent[0], [*sorted(anchors, key=is_current, reverse=True), *sent[1:]])
    depth = next((depth for depth, one in enumerate(chain) if one in anchors), None)
    if depth is None:
        return Rejection.UNTRUSTED
    if flaw := flaw_of(chain[0]):
        return flaw
    if any(map(_is_weakly_signed, chain[:depth])):
        return Rejection.WEAK
    if not all(map(is_current, chain[: depth + 1])):
        return Rejection.ISSUER_EXPIRED
    lists = [one for one in trusted if isinstance(one, x509.CertificateRevocationList)]
    for subject in chain:
        if any(_revokes(revocations, subject) for revocations in lists):
            return Rejection.REVOKED if subject is chain[0] else Rejection.ISSUER_REVOKED
    return None


def _chain(leaf: x509.Certificate, known: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """`leaf` and its issuers, as far up as they are known."""
    chain = [leaf]
    while len(chain) < MAX_CHAIN_LENGTH:
        issuer = next((one for one in known if one not in chain and _extends(chain, one)), None)
        if issuer is None:
            break
        chain.append(issuer)
    return chain


def _extends(chain: Sequence[x509.Certificate], issuer: x509.Certificate) -> bool:
    if issuer.subject != chain[-1].issuer or not is_authority(issuer):
        return False
    constraints = extension(issuer, x509.BasicConstraints)
    limit = constraints.path_length if constraints else None
    if limit is not None and len(chain) - 1 > limit:
        return False
    try:
        chain[-1].verify_directly_issued_by(issuer)
    except (*MALFORMED, InvalidSignature):
        return False
    return True


def _revokes(revocations: x509.CertificateRevocationList, subject: x509.Certificate) -> bool:
    # Only an administrator puts a list here, so its signature needs no check.
    serial = subject.serial_number
    if revocations.issuer != subject.issuer:
        return False
    if serial < 0:  # against the standard, so the quick look-up refuses it
        return any(entry.serial_number == serial for entry in revocations)
    return revocations.get_revoked_certificate_by_serial_number(serial) is not None


def _is_weakly_signed(certificate: x509.Certificate) -> bool:
    return isinstance(certificate.signature_hash_algorithm, hashes.SHA1 | hashes.MD5)


def _parse(path: Path) -> list[Entry]:
    try:
        return [Entry(path, credential) for credential in parse_credentials(read_bytes(path))]
    except FileError as error:
        log.warning("ignoring %s: %s", path, error)
        return []
