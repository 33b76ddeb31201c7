"""The table [[device]]: another PMU or a PDC, whose frames pmud takes in."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from pmud.config.feature import FeatureOwner, with_feature_tables
from pmud.config.fields import Address, AllowList, ListenAddress, Name, parse_address, split_address
from pmud.config.tls import DeviceTlsSettings
from pmud.estimation.bank import Positive
from pmud.timing.thresholds import THRESHOLDS

LONGEST_DELAY_MS = 10_000


if TYPE_CHECKING:
    _Features = FeatureOwner
else:
    _Features = with_feature_tables("device")


class DeviceSettings(_Features):
    """The table [[device]]."""

    name: Name
    address: Annotated[Address, PlainValidator(split_address)]
    idcode: int = Field(ge=0, le=65535, strict=True)
    transport: Literal["tcp", "udp", "tcp+udp", "spontaneous"] = "tcp"
    listen: ListenAddress | None = None
    interface: str | None = None
    allow: AllowList | None = None
    cfg3: bool = False
    tls: DeviceTlsSettings | None = None
    max_delay_ms: float = Field(THRESHOLDS.longest_latency_ns / 1e6, ge=500, le=LONGEST_DELAY_MS)
    rated: Positive | None = None

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.transport == "tcp+udp" and not self.listen:
            raise ValueError('listen: missing; with transport = "tcp+udp", it is where the data arrives')
        if self.listen and self.transport not in ("tcp+udp", "udp"):
            raise ValueError('listen: it is only for the transports "tcp+udp" and "udp"')
        if self.tls and self.transport != "tcp":
            raise ValueError('tls: UDP would leave the data unprotected; use transport = "tcp"')
        try:
            has_port = self.data_address is not None
        except ValueError as error:
            raise ValueError(f"address: for a spontaneous device it is where the data arrives, but {error}") from None
        if (self.allow or self.interface) and not has_port:
            raise ValueError("allow and interface are only for a device that has `listen`, or is spontaneous")
        return self

    @property
    def data_address(self) -> Address | None:
        """The local UDP address at which its data arrives, if that is not its connection."""
        return parse_address(self.address) if self.transport == "spontaneous" else self.listen

    @property
    def description(self) -> str:
        return f"C37.118 on {self.transport} {self.address}, IDCODE {self.idcode}"
