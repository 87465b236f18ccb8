"""Checks that machines of every role share: secrets' modes, certificates, and systemd's units."""

import os
import pwd
import shutil
import stat
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from shlex import quote

from cryptography import x509

from quickcast_app.doctor.findings import Finding, ask, ok, problem, warning
from quickcast_app.text.units import format_size

_WARN_WITHIN = timedelta(days=30)
RENEW = "Run `quickcast init` again, which renews it, and install the folders that it names."
TLS_FIX = (
    "The controller's certificate must be in date, hold the name that you dial, and come from the authority that "
    "you trust: `quickcast init --controller NAME` makes one."
)
SET_CLOCK = "Set this machine's clock.", "sudo timedatectl set-ntp true"


def may(user: str | None, access: str, path: Path) -> bool:
    """`access` is r or w. Only root can ask for another user, so anyone else asks for themselves."""
    try:
        account = pwd.getpwnam(user) if user and os.geteuid() == 0 else None
    except KeyError:
        account = None
    if not account:
        return os.access(path, os.R_OK if access == "r" else os.W_OK)
    identity = {"user": account.pw_uid, "group": account.pw_gid}
    groups = os.getgrouplist(account.pw_name, account.pw_gid)
    return ask("test", f"-{access}", str(path), extra_groups=groups, **identity).returncode == 0


def check_secrets(paths: Iterable[Path], user: str | None = None) -> list[Finding]:
    """`user` runs the service that reads them."""
    found = [finding for path in paths if (finding := _check_secret(path, user))]
    return found or [ok("secrets", "only their owners can read the keys and credentials")]


def _check_secret(path: Path, user: str | None) -> Finding | None:
    try:
        mode = stat.S_IMODE(path.stat().st_mode)
    except OSError as error:
        return problem(
            "secrets", f"cannot read {path}: {error.strerror}", "Run install.sh or `quickcast init` again."
        )
    if mode & 0o027:
        fix = "Close it, and replace the secret if others may have read it."
        return problem(
            "secrets",
            f"{path} has mode {mode:03o}, open to other users",
            fix,
            f"sudo chmod g-w,o= {quote(str(path))}",
        )
    if not may(user, "r", path):
        if not user or os.geteuid() != 0:
            return problem("secrets", f"you cannot read {path}", "Run this with sudo.")
        command = f"sudo chgrp {user} {quote(str(path))} && sudo chmod 640 {quote(str(path))}"
        return problem(
            "secrets", f"the user {user} cannot read {path}", "Give it to that user's group.", command
        )
    return None


def check_certificates(paths: Iterable[Path]) -> list[Finding]:
    found, certificates = [], {}
    for path in paths:
        try:
            held = x509.load_pem_x509_certificates(path.read_bytes())
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not in PEM"
            message = f"cannot read a certificate from {path}: {cause}"
            found.append(problem("certificates", message, "Run install.sh or `quickcast init` again."))
        else:
            # A bundle of authorities may hold old ones beside those in use.
            certificates[str(path)] = held[0] if not _is_authority(held[0]) else max(held, key=_expiry)
    return found + [finding for finding in check_dates(certificates) if not found or finding.status != "ok"]


def check_dates(certificates: dict[str, x509.Certificate]) -> list[Finding]:
    now, found = datetime.now(UTC), []
    for name, certificate in certificates.items():
        start, end = certificate.not_valid_before_utc, _expiry(certificate)
        if now < start:
            found.append(problem("certificates", f"{name} is not valid until {start:%Y-%m-%d}", *SET_CLOCK))
        elif end < now:
            found.append(problem("certificates", f"{name} expired on {end:%Y-%m-%d}", RENEW))
        elif end < now + _WARN_WITHIN:
            found.append(warning("certificates", f"{name} expires on {end:%Y-%m-%d}", RENEW))
    if certificates and not found:
        return [ok("certificates", f"valid until {min(map(_expiry, certificates.values())):%Y-%m-%d}")]
    return found


def _expiry(certificate: x509.Certificate) -> datetime:
    return certificate.not_valid_after_utc


def _is_authority(certificate: x509.Certificate) -> bool:
    return certificate.subject == certificate.issuer


def check_room(folder: Path, what: str, least: int) -> Iterator[Finding]:
    if not folder.is_dir():
        return
    free = shutil.disk_usage(folder).free
    message = f"{format_size(free)} is free for {what}, in {folder}"
    yield (
        warning("disk", f"only {message}", "Free some space there.") if free < least else ok("disk", message)
    )


def check_unit(unit: str, stays_up: bool = True) -> Iterator[Finding]:
    """Says nothing of a unit that is not installed, or where systemd does not run."""
    if not Path("/etc/systemd/system", unit).exists():
        return
    state = ask("systemctl", "is-active", unit).stdout.strip()
    # The nightly unit waits for its next try as `activating`, so only its result tells.
    result = ask("systemctl", "show", "--value", "--property=Result", unit).stdout.strip()
    if not stays_up and state == "activating" and result != "success":
        state = "waiting to try again"
    if state in ("failed", "waiting to try again") or (stays_up and state not in ("", "active")):
        fix = f"`journalctl -u {unit}` says more. Mend the cause, and start it."
        message = f"{unit} is {state}{_last_error(unit)}"
        # Starts by hand count towards the unit's start limit too, and only reset-failed clears that.
        command = f"sudo systemctl reset-failed {unit} && sudo systemctl restart {unit}"
        yield problem("service", message, fix, command)
    elif state and stays_up:
        yield ok("service", f"{unit} is active")


def _last_error(unit: str) -> str:
    """Of its latest run."""
    run = ask("systemctl", "show", "--value", "--property=InvocationID", unit).stdout.strip()
    log = ask("journalctl", "--output=cat", "--lines=20", f"_SYSTEMD_INVOCATION_ID={run}").stdout
    errors = [line.removeprefix("Error") for line in log.splitlines() if line.startswith("Error: ")]
    return errors[-1] if errors else ""
