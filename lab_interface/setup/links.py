"""The tables under `links` in a config."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from lab_interface.setup.textfiles import Table

LOOPBACK = "127.0.0.1"


class PacedLink(Table):
    timeout_s: PositiveFloat = 1.0
    connect_delay_s: NonNegativeFloat = 0.0
    request_gap_s: NonNegativeFloat = 0.0

    @property
    def failed_try_s(self) -> float:
        """How long a request that gets no answer holds up all others."""
        return self.timeout_s + max(self.connect_delay_s, self.request_gap_s)


class TcpLink(PacedLink):
    type: Literal["tcp", "rtu-over-tcp"]
    host: str = Field(min_length=1)
    port: int = Field(502, ge=1, le=65535)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class SerialLink(PacedLink):
    type: Literal["serial"]
    port: str
    baudrate: PositiveInt = 19200
    parity: Literal["N", "E", "O"] = "E"
    stopbits: Literal[1, 2] = 1

    def __str__(self) -> str:
        return self.port


class VisaLink(PacedLink):
    type: Literal["visa"]
    resource: str = Field(min_length=1)
    library: str = ""  # PyVISA's own choice

    def __str__(self) -> str:
        return self.resource


ModbusLink = TcpLink | SerialLink
LinkConfig = Annotated[TcpLink | SerialLink | VisaLink, Field(discriminator="type")]
