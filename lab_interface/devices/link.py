"""A Modbus connection whose every answer is known to be whole and to belong to its question."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from lab_interface.errors import DeviceError, NoReplyError
from lab_interface.setup.config import SerialLink, TcpLink
from lab_interface.setup.registers import Words

_EXCEPTIONS = {
    1: "unknown function",
    2: "no such address",
    3: "bad value",
    4: "device failure",
    6: "busy",
    10: "the gateway has no path",
    11: "the unit does not answer the gateway",
}
_GATEWAY_EXCEPTIONS = (10, 11)
_MOST_STALE_CHUNKS = 20

# Without a handler pymodbus prints each failure, and we report them with the device's name.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


def framer_of(link: TcpLink | SerialLink) -> FramerType:
    return FramerType.SOCKET if link.type == "tcp" else FramerType.RTU


class Link:
    """Tries each request once: its caller knows how long it can afford to go on trying."""

    def __init__(self, config: TcpLink | SerialLink) -> None:
        self.config = config
        self._owing_a_reply: set[int] = set()
        self._client: ModbusSerialClient | ModbusTcpClient
        if isinstance(config, SerialLink):
            line = config.model_dump(include={"baudrate", "parity", "stopbits"})
            self._client = ModbusSerialClient(config.port, timeout=config.timeout_s, retries=0, **line)
        else:
            self._client = ModbusTcpClient(
                config.host, port=config.port, framer=framer_of(config), timeout=config.timeout_s, retries=0
            )

    def close(self) -> None:
        self._client.close()

    def read(self, unit: int, function: int, block: range) -> list[int]:
        read = self._client.read_holding_registers if function == 3 else self._client.read_input_registers
        request = partial(read, block.start, count=len(block), device_id=unit)
        reply = self._ask(unit, function, block.start, request)
        if len(reply.registers) != len(block):
            raise self._out_of_step(unit, f"sent {len(reply.registers)} of {len(block)} registers")
        return list(reply.registers)

    def write(self, unit: int, function: int, address: int, words: list[int]) -> None:
        if function == 6:
            request = partial(self._client.write_register, address, words[0], device_id=unit)
        else:
            request = partial(self._client.write_registers, address, words, device_id=unit)
        reply = self._ask(unit, function, address, request)
        if reply.address != address:
            raise self._out_of_step(unit, f"confirmed a write to {reply.address} instead of {address}")

    def _ask(self, unit: int, function: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if not self._client.connect():
            raise NoReplyError(f"cannot connect to {self.config}")
        try:
            if unit in self._owing_a_reply:
                self._catch_up(unit, request)
            reply = request()
        except (ModbusException, OSError) as error:
            raise self._out_of_step(unit, "does not answer", NoReplyError) from error
        if reply.function_code & 0x7F != function:
            raise self._out_of_step(unit, f"answered function {function} with {reply.function_code}")
        if reply.isError():
            code = reply.exception_code
            raise (NoReplyError if code in _GATEWAY_EXCEPTIONS else DeviceError)(
                f"unit {unit} on {self.config} refused address {address} "
                f"with exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
            )
        return reply

    def _catch_up(self, unit: int, request: Callable[[], ModbusPDU]) -> None:
        """RTU replies carry no request number, so a late one would pass for the next answer, for ever.

        Reconnecting does not help on a serial line or behind a gateway. But a unit answers in order:
        once it has answered something and the line has gone quiet, it owes nothing.
        """
        request()
        for _ in range(_MOST_STALE_CHUNKS):
            if not self._client.recv(None):
                self._owing_a_reply.discard(unit)
                return
        raise TimeoutError("the line does not go quiet")

    def _out_of_step(self, unit: int, what: str, kind: type[DeviceError] = DeviceError) -> DeviceError:
        self._client.close()
        if framer_of(self.config) is FramerType.RTU:
            self._owing_a_reply.add(unit)
        return kind(f"unit {unit} on {self.config} {what}")


@dataclass(frozen=True)
class Unit:
    """One unit id on a link."""

    link: Link
    id: int

    def read(self, blocks: Iterable[range], function: int = 3) -> dict[int, int]:
        words: dict[int, int] = {}
        for block in blocks:
            words.update(zip(block, self.link.read(self.id, function, block), strict=True))
        return words

    def write(self, words: Words, function: int = 16) -> None:
        """Neighbouring words go in one request, so that no value is ever half written."""
        runs: list[list[int]] = []
        for address in sorted(words):
            if function == 16 and runs and runs[-1][-1] == address - 1:
                runs[-1].append(address)
            else:
                runs.append([address])
        for run in runs:
            self.link.write(self.id, function, run[0], [words[address] for address in run])
