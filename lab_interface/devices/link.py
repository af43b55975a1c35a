"""A Modbus connection whose every answer is known to be whole and to belong to its question."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from lab_interface.devices.pacing import Pacer
from lab_interface.errors import DeviceError, NoReplyError, RefusedError
from lab_interface.setup.links import ModbusLink, SerialLink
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
_BUSY_EXCEPTIONS = (5, 6)
_MOST_STALE_CHUNKS = 20
_MOST_WORDS_WRITTEN = 123

# Without a handler pymodbus prints each failure, and we report them with the device's name.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


def framer_of(link: ModbusLink) -> FramerType:
    return FramerType.SOCKET if link.type == "tcp" else FramerType.RTU


class Link:
    """Tries each request once: its caller knows how long it can afford to go on trying."""

    def __init__(self, config: ModbusLink) -> None:
        self.config, self._pacer = config, Pacer(config)
        self._owing_a_reply: set[int] = set()
        self._client: ModbusSerialClient | ModbusTcpClient
        if isinstance(config, SerialLink):
            line = config.model_dump(include={"baudrate", "parity", "stopbits"})
            self._client = ModbusSerialClient(config.port, timeout=config.timeout_s, retries=0, **line)
        else:
            self._client = ModbusTcpClient(
                config.host, port=config.port, framer=framer_of(config), timeout=config.timeout_s, retries=0
            )

    def connect(self) -> None:
        if not self._client.connected:
            if not self._client.connect():
                raise NoReplyError(f"cannot connect to {self.config}")
            self._pacer.connected()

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
        if function == 5:
            request = partial(self._client.write_coil, address, bool(words[0]), device_id=unit)
        elif function == 6:
            request = partial(self._client.write_register, address, words[0], device_id=unit)
        else:
            request = partial(self._client.write_registers, address, words, device_id=unit)
        reply = self._ask(unit, function, address, request)
        if reply.address != address:
            raise self._out_of_step(unit, f"confirmed a write to {reply.address} instead of {address}")

    def _ask(self, unit: int, function: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        self.connect()
        try:
            if unit in self._owing_a_reply:
                self._catch_up(unit, request)
            with self._pacer.turn():
                reply = request()
        except (ModbusException, OSError) as error:
            raise self._out_of_step(unit, "does not answer", NoReplyError) from error
        if reply.function_code & 0x7F != function:
            raise self._out_of_step(unit, f"answered function {function} with {reply.function_code}")
        if reply.isError():
            code = reply.exception_code
            answered = DeviceError if code in _BUSY_EXCEPTIONS else RefusedError
            raise (NoReplyError if code in _GATEWAY_EXCEPTIONS else answered)(
                f"unit {unit} on {self.config} refused address {address} "
                f"with exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
            )
        return reply

    def _catch_up(self, unit: int, request: Callable[[], ModbusPDU]) -> None:
        """RTU replies carry no request number, so a late one would pass for the next answer, for ever.

        Reconnecting does not help on a serial line or behind a gateway. But a unit answers in order:
        once it has answered something and the line has gone quiet, it owes nothing.
        """
        with self._pacer.turn():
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

    def write(self, *values: Words, function: int = 16, most_words: int = _MOST_WORDS_WRITTEN) -> None:
        """Neighbouring values go in one request as far as they fit, and none is ever half written."""
        most_words = min(most_words, _MOST_WORDS_WRITTEN)
        runs: list[dict[int, int]] = []
        for words in sorted(values, key=min):
            if runs and max(runs[-1]) == min(words) - 1 and len(runs[-1]) + len(words) <= most_words:
                runs[-1] |= words
            else:
                runs.append(dict(words))
        if function == 6:
            runs = [{address: run[address]} for run in runs for address in sorted(run)]
        for run in runs:
            self.link.write(self.id, function, min(run), [run[address] for address in sorted(run)])

    def write_coil(self, address: int, is_on: bool) -> None:
        self.link.write(self.id, 5, address, [is_on])
