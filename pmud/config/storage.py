"""The tables [archive] and [[influx]]."""

import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic import Field, SecretStr, field_validator

from pmud.base.files import Table
from pmud.base.samples import DAY_S
from pmud.config.fields import FilePath

KEEP_DAYS = 20
MAX_GB = 10
# Waveform records get this much of max_gb and no more, so that they never push out a frame.
_RECORDS_SHARE = 0.2
# With less room than this for each stream, the files that must stay open would not fit.
LEAST_STREAM_BYTES = 32_000
# The parts of a write URL's query that say where the lines go. Others may be secret.
_PLACE_KEYS = ("db", "rp", "org", "orgID", "bucket")


def state_folder_advice(archive: Path) -> str | None:
    """What to say of an archive that pmud's systemd unit would not let it write."""
    archive = Path(os.path.abspath(archive))
    state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    existing = next(each for each in (archive, *archive.parents) if os.path.exists(each))
    # Outside the service, as in `pmud check`, only the place of its configuration gives it away.
    is_confined = not os.access(existing, os.W_OK) if state else archive.is_relative_to("/etc/pmud")
    if not is_confined or (state and archive.is_relative_to(state)):
        return None
    state = state or "/var/lib/pmud"
    return f'the systemd service may write only in {state}; set path = "{state}/archive"'


class RetentionLimits(NamedTuple):
    """How long and how much an archive keeps."""

    keep_s: float
    total_bytes: float
    record_bytes: float
    """The part of the total that is set aside for waveform records."""

    @classmethod
    def of(cls, keep_days: float, max_gb: float, has_recorder: bool) -> "RetentionLimits":
        return cls(keep_days * DAY_S, max_gb * 1e9, max_gb * 1e9 * _RECORDS_SHARE if has_recorder else 0)


class ArchiveSettings(Table):
    """The table [archive]."""

    path: FilePath = Field("archive", validate_default=True)
    keep_days: float = Field(KEEP_DAYS, gt=0, le=1e5)
    max_gb: float = Field(MAX_GB, gt=0, le=1e6)


class InfluxSettings(Table):
    """The table [[influx]]: one database."""

    url: SecretStr
    token_file: FilePath | None = None

    @field_validator("url")
    @classmethod
    def _is_a_write_url(cls, secret: SecretStr) -> SecretStr:
        text = secret.get_secret_value()
        try:
            url = urlsplit(text)
            is_usable = url.scheme in ("http", "https") and url.hostname and url.port != 0 and url.path.strip("/")
        except ValueError:
            is_usable = False
        if not is_usable or not (text.isascii() and text.isprintable()) or " " in text:
            raise ValueError('write it like "http://127.0.0.1:8086/write?db=pmu", with %20 for a space')
        if dict(parse_qsl(url.query)).get("precision", "ns") not in ("n", "ns", "nanosecond", "auto"):
            raise ValueError("the lines are stamped in nanoseconds; remove precision")
        return secret

    @property
    def label(self) -> str:
        """The URL without any password."""
        url = urlsplit(self.url.get_secret_value())
        query = urlencode([(key, value) for key, value in parse_qsl(url.query) if key in _PLACE_KEYS])
        return url._replace(netloc=url.netloc.rpartition("@")[2], query=query, fragment="").geturl()
