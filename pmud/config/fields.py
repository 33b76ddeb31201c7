"""Value types that several tables of the configuration share."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo

Network = IPv4Network | IPv6Network


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    @property
    def ip(self) -> IPv4Address | IPv6Address:
        return ip_address(self.host)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def split_address(text: object) -> Address:
    """HOST:PORT, where the host may be a name."""
    host, _, port = str(text).strip().rpartition(":")
    if not host or not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f'{text!r:.60} is not HOST:PORT with a port from 1 to 65535; write "127.0.0.1:4712"')
    if ":" in host and not host.startswith("["):
        raise ValueError(f'{text!r:.60} needs brackets around its IPv6 address; write "[::1]:4712"')
    return Address(host.strip("[]"), int(port))


def parse_address(text: object) -> Address:
    """IP:PORT, or localhost:PORT. It raises ValueError."""
    host, port = split_address(text)
    try:
        return Address(str(ip_address("127.0.0.1" if host == "localhost" else host)), port)
    except ValueError:
        raise ValueError(f"{host!r:.60} is not an IP address; write the address, not a name") from None


def _network(text: object) -> Network:
    try:
        return ip_network(str(text).strip(), strict=False)
    except ValueError:
        raise ValueError(f'{text!r:.60} is not an address or a network; write it like "192.0.2.0/24"') from None


def is_allowed(host: str, networks: tuple[Network, ...] | None) -> bool:
    """Whether `allow` lets this address in. No list allows everyone."""
    if networks is None:
        return True
    address = ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in networks)


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    """A relative path counts from the folder of the file that has it."""
    return Path(info.context["folder"], path) if info.context else path


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError("a name must be printable text, and not blank")
    return name.strip()


def parse_host_name(text: str) -> str:
    """A host's name as a browser sends it. It raises ValueError."""
    with suppress(UnicodeError):
        name = text.strip().lower().removesuffix(".").encode("idna").decode()
        if re.fullmatch(r"[a-z0-9_.-]+", name):
            return name
    raise ValueError(f'{text!r:.60} is not a host\'s name; write it like "pmu.example.org", with no port')


def _ascending(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("write [least, greatest]")
    return band


ListenAddress = Annotated[Address, PlainValidator(parse_address)]
AllowList = Annotated[tuple[Annotated[Network, PlainValidator(_network)], ...], Field(min_length=1)]
HostName = Annotated[str, AfterValidator(parse_host_name)]
FilePath = Annotated[Path, AfterValidator(beside_the_file)]
Name = Annotated[str, Field(max_length=60), AfterValidator(_printable)]
IdCode = Annotated[int, Field(ge=1, le=65534, strict=True)]
Band = Annotated[tuple[float, float], AfterValidator(_ascending)]
