"""The TLS keys of streams, devices and the HTTP server, and the contexts that they give."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmud.base.errors import InputError, os_reason
from pmud.base.files import Table
from pmud.config.fields import FilePath


class TlsSettings(Table):
    """A server's `tls`. With `client_ca`, clients need a certificate."""

    certificate: FilePath
    key: FilePath
    client_ca: FilePath | None = None


class DeviceTlsSettings(Table):
    """A device's `tls`, where pmud is the client."""

    ca: FilePath | None = None
    certificate: FilePath | None = None
    key: FilePath | None = None


class TlsContext:
    """The SSL context of a `tls` table.

    An SSL context cannot be sent between processes, so a copy of this loads the files again.
    """

    def __init__(self, settings: TlsSettings | DeviceTlsSettings) -> None:
        self.settings = settings
        self.context = _for_server(settings) if isinstance(settings, TlsSettings) else _for_client(settings)

    def __reduce__(self) -> tuple[type["TlsContext"], tuple[TlsSettings | DeviceTlsSettings]]:
        return TlsContext, (self.settings,)


@contextmanager
def _loading(*paths: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        files = " with ".join(map(str, filter(None, paths)))
        raise InputError(
            f"tls: cannot load {files}: {os_reason(error)}. Give readable, unencrypted PEM files."
        ) from None


def _load_identity(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    with _loading(certificate, key):
        # The empty password turns an encrypted key into an error instead of a prompt.
        context.load_cert_chain(certificate, key, password="")


def _for_server(tls: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    _load_identity(context, tls.certificate, tls.key)
    if tls.client_ca:
        with _loading(tls.client_ca):
            context.load_verify_locations(tls.client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def _for_client(tls: DeviceTlsSettings) -> ssl.SSLContext:
    with _loading(tls.ca):
        context = ssl.create_default_context(cafile=tls.ca)
    if tls.certificate:
        _load_identity(context, tls.certificate, tls.key)
    return context
