"""A simulated SCPI instrument on a socket, which knows the commands of its profile."""

import asyncio
import re
from contextlib import suppress

from lab_interface.bench.emulators import SimulatedRegisterEmulator
from lab_interface.bench.endpoint import Faults
from lab_interface.clock import Clock
from lab_interface.errors import LabError
from lab_interface.setup.links import LOOPBACK, VisaLink
from lab_interface.setup.registers import Register
from lab_interface.setup.scpi_commands import SLOT
from lab_interface.setup.setpoints import SetpointForm


class SimulatedInstrument(SimulatedRegisterEmulator):
    """Keeps each command's value in a register of its own."""

    def __init__(self, form: SetpointForm, clock: Clock) -> None:
        self._scpi = form.profile
        self._registers = {
            n: Register(address=4 * k, type="float64") for k, n in enumerate(self._scpi.commands)
        }
        as_registers = self._scpi.model_copy(update={"kind": "emulator", "registers": self._registers})
        super().__init__(SetpointForm(as_registers, form.is_single_phase), clock, 0.0)

    def answer(self, line: str, *, obeys: bool) -> str | None:
        for name, command in self._scpi.commands.items():
            register, pattern = self._registers[name], "(.+)".join(map(re.escape, command.set.split(SLOT)))
            if line == command.query:
                return f"{register.decode(self.read(register.span, None)) / command.gain:.8g}"
            if obeys and (found := re.fullmatch(pattern, line)):
                with suppress(ValueError):  # another order that begins alike
                    self.write(register.encode(float(found[1]) * command.gain))
        return {"*IDN?": f"simulated {self._scpi.identity}", self._scpi.error_query: '0,"No error"'}.get(line)


class ScpiEndpoint:
    """Must be used inside the bench's event loop. Every fault but `ignore_writes` drops the connection."""

    def __init__(
        self, link: VisaLink, port: int, devices: dict[str, SimulatedInstrument], faults: Faults
    ) -> None:
        self._link, self._port, self._devices, self._faults = link, port, devices, faults

    async def start(self) -> VisaLink:
        try:
            self._server = await asyncio.start_server(self._serve, LOOPBACK, self._port)
        except OSError:
            raise LabError(f"Cannot listen on {self._link}. Is another bench running there?") from None
        resource = f"TCPIP::{LOOPBACK}::{self._server.sockets[0].getsockname()[1]}::SOCKET"
        return VisaLink(type="visa", resource=resource, library="@py", timeout_s=self._link.timeout_s)

    async def stop(self) -> None:
        self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while line := (await reader.readline()).decode(errors="replace").strip():
                replies = []
                for name, device in self._devices.items():
                    if (fault := self._faults.meeting(name)) not in (None, "ignore_writes"):
                        return
                    replies.append(device.answer(line, obeys=fault is None))
                if any(replies):
                    writer.write(" ".join(dict.fromkeys(filter(None, replies))).encode() + b"\n")
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            writer.close()
