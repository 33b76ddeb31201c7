"""The table [http], and who may use the server."""

import hmac
import re
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from pmud.base.errors import InputError
from pmud.base.files import Table, read_utf8
from pmud.config.fields import AllowList, FilePath, HostName, ListenAddress, Network
from pmud.config.tls import TlsContext, TlsSettings

# As `htpasswd` writes them. Taken as it stands, the hash itself would be the password.
_HASHED = re.compile(r"[^:]*:(\$(apr1|2[aby]|[156])\$|\{SHA\})")


class HttpSettings(Table):
    """The table [http]."""

    listen: ListenAddress = Field("127.0.0.1:9712", validate_default=True)
    hosts: tuple[HostName, ...] = ()
    allow: AllowList | None = None
    tls: TlsSettings | None = None
    password_file: FilePath | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.listen}/"


@dataclass(frozen=True)
class HttpAccess:
    """Who may use the HTTP server, with the files of keys and passwords loaded."""

    hosts: tuple[str, ...] = ()
    """The names under which it answers, beside the machine's own."""
    allow: tuple[Network, ...] | None = None
    tls: TlsContext | None = None
    logins: tuple[str, ...] = field(default=(), repr=False)
    """Each is USER:PASSWORD, or a password for any user. With none, nobody is asked for one."""

    @classmethod
    def load(cls, settings: HttpSettings) -> "HttpAccess":
        tls = TlsContext(settings.tls) if settings.tls else None
        logins = _read_logins(settings.password_file) if settings.password_file else ()
        return cls(settings.hosts, settings.allow, tls, logins)

    def accepts(self, user: str, password: str) -> bool:
        """Whether a line of the password file has these."""
        offers = password.encode(), f"{user}:{password}".encode()
        return any(hmac.compare_digest(login.encode(), offer) for login in self.logins for offer in offers)


def _read_logins(path: Path) -> tuple[str, ...]:
    try:
        lines = [line.strip() for line in read_utf8(path).splitlines()]
    except InputError as error:
        raise InputError(f"password_file: {error}") from None
    remedy = "write USER:PASSWORD, or a password alone, in plain text"
    for number, line in enumerate(lines, 1):
        if _HASHED.match(line):
            raise InputError(f"password_file: {path}: line {number} has a hashed password; {remedy}")
        if line and not line.split(":", 1)[-1]:
            raise InputError(f"password_file: {path}: line {number} has an empty password; {remedy}")
    if not any(lines):
        raise InputError(f"password_file: {path}: it is empty; {remedy}")
    return tuple(filter(None, lines))
