"""Modbus servers that know nothing of our profiles, and a serial line to a TCP port."""

import asyncio
import os
import select
import socket
import struct
import threading
from contextlib import closing, contextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from lab_interface.devices.link import Link, Unit
from lab_interface.setup.links import TcpLink


def floats(values):
    """{wire address: value} as words, the high one first."""
    pairs = {at: struct.unpack(">HH", struct.pack(">f", value)) for at, value in values.items()}
    return {at + half: words[half] for at, words in pairs.items() for half in (0, 1)}


@contextmanager
def raw_unit(words, functions=(3, 6, 16), unit_id=1):
    """Serves the dict, with writes landing in it. Yields the unit and the list of requests."""
    requests = []

    async def act(function, start, address, count, registers, written):
        requests.append((function, address, count))
        if function not in functions:
            return ExcCodes.ILLEGAL_FUNCTION
        words.update(enumerate(written or [], address))
        registers[address - start : address - start + count] = [words[address + k] for k in range(count)]
        return None

    async def serve():
        data = [SimData(address, datatype=DataType.REGISTERS) for address in sorted(words)]
        server = ModbusTcpServer(SimDevice(id=unit_id, simdata=data, action=act), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    with closing(asyncio.new_event_loop()) as loop:
        server = loop.run_until_complete(serve())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        port = server.transport.sockets[0].getsockname()[1]
        try:
            with closing(Link(TcpLink(type="tcp", host="127.0.0.1", port=port))) as link:
                yield Unit(link, unit_id), requests
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


@contextmanager
def serial_line_to(link, only_at_baudrate=None):
    """A pseudo-terminal wired to an RTU server. As on a real line, reopening it loses no late reply."""
    import termios
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    done = threading.Event()

    def copy():
        with socket.create_connection((link.host, link.port)) as server:
            while not done.is_set():
                for source in select.select([master, server], [], [], 0.02)[0]:
                    if source is server:
                        os.write(master, server.recv(4096))
                        continue
                    request, speed = os.read(master, 4096), termios.tcgetattr(slave)[5]
                    if speed == getattr(termios, f"B{only_at_baudrate}", speed):
                        server.sendall(request)

    thread = threading.Thread(target=copy)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        done.set()
        thread.join()
        os.close(master)
        os.close(slave)


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [listener.getsockname()[1] for listener in sockets]
    for listener in sockets:
        listener.close()
    return ports
