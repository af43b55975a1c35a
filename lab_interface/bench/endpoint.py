"""One link of the simulated bench: a pymodbus server, its devices, and the faults injected into them."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Protocol

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from lab_interface.devices.link import framer_of
from lab_interface.errors import LabError
from lab_interface.setup.config import Fault
from lab_interface.setup.links import LOOPBACK, TcpLink
from lab_interface.setup.registers import Words

_COILS = 0x10000
_LATENESS = 1.5  # times the link's timeout


def coil_key(address: int) -> int:
    return _COILS + address


class Device(Protocol):
    read_function: int
    words: dict[int, int]  # with the coils, under `coil_key`

    def read(self, block: range, fault: str | None) -> Words: ...

    def write(self, words: Words) -> bool:
        """False if the device takes no writes."""


class Faults:
    """Counts each device's requests, and says which fault meets the next one."""

    def __init__(self) -> None:
        self._requests: Counter[str] = Counter()
        self._faults: list[Fault] = []

    def inject(self, fault: Fault) -> None:
        """`fault.after` counts from now."""
        self._faults.append(fault.model_copy(update={"after": fault.after + self._requests[fault.device]}))

    def meeting(self, device: str) -> str | None:
        number = self._requests[device]
        self._requests[device] += 1
        for fault in self._faults:
            is_over = fault.count is not None and number >= fault.after + fault.count
            if fault.device == device and number >= fault.after and not is_over:
                return fault.kind
        return None


class Endpoint:
    """Must be made and used inside the bench's event loop."""

    def __init__(self, link: TcpLink, units: Mapping[int, Mapping[str, Device]], faults: Faults) -> None:
        self._link, self._units, self._faults = link, units, faults
        self._cut_short: set[int] = set()
        self._late_unit: int | None = None
        # A serial line behind a gateway serves one request at a time.
        self._turn = nullcontext() if link.type == "tcp" else asyncio.Lock()
        devices = [
            SimDevice(
                id=unit,
                simdata=[
                    SimData(address, datatype=DataType.REGISTERS)
                    for address in sorted(
                        {key % _COILS for device in devices.values() for key in device.words}
                    )
                ],
                action=partial(self._serve, unit),
            )
            for unit, devices in units.items()
        ]
        self._server = ModbusTcpServer(
            devices,
            framer=framer_of(link),
            address=(LOOPBACK, link.port),
            ignore_missing_devices=True,
            trace_pdu=self._finish_reply,
        )

    async def start(self) -> TcpLink:
        """Listen, and return the link with the port that it got."""
        try:
            await self._server.serve_forever(background=True)
        except RuntimeError:
            raise LabError(f"Cannot listen on {self._link}. Is another bench running there?") from None
        port = self._server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]
        return self._link.model_copy(update={"port": port})

    async def stop(self) -> None:
        await self._server.shutdown()

    async def _serve(
        self,
        unit: int,
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function in (5, 6) and written is None:
            return None  # pymodbus reads the register again for its echo
        first = coil_key(address) if function == 5 else address
        block = range(first, first + count)
        name, device = next(((n, d) for n, d in self._units[unit].items() if first in d.words), ("", None))
        if device is None:
            return ExcCodes.ILLEGAL_ADDRESS
        if written is None and function != device.read_function:
            return ExcCodes.ILLEGAL_FUNCTION
        async with self._turn:
            fault = self._faults.meeting(name)
            if fault == "drop":
                for connection in list(self._server.active_connections.values()):
                    connection.close()
            if fault in ("drop", "silent"):
                raise NoSuchIdException(name)  # the one way to make pymodbus send nothing
            if fault == "exception":
                return ExcCodes.DEVICE_BUSY
            reply: list[int] = []
            if written is None:
                words = device.read(block, fault)
                reply = [words.get(at, 0) for at in block]
            elif fault != "ignore_writes" and not device.write(dict(zip(block, written, strict=True))):
                return ExcCodes.ILLEGAL_ADDRESS
            if fault == "late":
                await asyncio.sleep(_LATENESS * self._link.timeout_s)
                self._late_unit = unit
            if fault == "short" and reply:
                self._cut_short.add(unit)
            registers[address - start : address - start + len(reply)] = reply
        return None

    def _finish_reply(self, sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        if sending and self._late_unit is not None:  # pymodbus 3.16.1 signs it as the unit last asked
            pdu.dev_id, self._late_unit = self._late_unit, None
        if sending and pdu.dev_id in self._cut_short:
            self._cut_short.discard(pdu.dev_id)
            pdu.registers = pdu.registers[:-1]
        return pdu
