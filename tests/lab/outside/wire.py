"""Modbus and SCPI servers on 127.0.0.1, written from the protocols."""

import socket
import struct
import threading
import time
from contextlib import suppress


class RefusalError(Exception):
    """Its argument is a Modbus exception code."""


class Server:
    def __init__(self):
        self.is_cut = False  # requests vanish, as with a pulled cable
        self.port, self._connections = 0, []
        self.start()

    def start(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, args=[self._listener], daemon=True).start()

    def stop(self):
        for end in [self._listener, *self._connections]:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                self._connections.append(connection := listener.accept()[0])
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        with suppress(OSError), connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.talk(connection)


class ModbusServer(Server):
    """`units` have read(function, address, count), write(address, words) and write_coil(address, is_on)."""

    def __init__(self, units, lock):
        self.units, self._lock = units, lock
        self.is_rtu = False
        self.deaf_after_connect_s = self.deaf_after_reply_s = 0.0
        self.lost = 0  # requests that came too early
        self.requests = []  # unit, function, address, count
        super().__init__()

    def talk(self, connection):
        ready_s = time.monotonic() + self.deaf_after_connect_s
        while frame := connection.recv(512):
            if time.monotonic() < ready_s:
                self.lost += 1
            elif not self.is_cut and (reply := self._reply(frame)):
                ready_s = time.monotonic() + self.deaf_after_reply_s
                connection.sendall(reply)

    def _reply(self, frame):
        if self.is_rtu:
            body = frame[-2:] == crc(frame[:-2]) and self._answer(frame[:-2])
            return body and body + crc(body)
        body = frame[2:6] == struct.pack(">HH", 0, len(frame) - 6) and self._answer(frame[6:])
        return body and frame[:4] + struct.pack(">H", len(body)) + body

    def _answer(self, body):
        if len(body) < 6 or body[0] not in self.units:
            return None
        unit, function, address, number = struct.unpack(">BBHH", body[:6])
        self.requests.append((unit, function, address, number if function in (3, 4, 16) else 1))
        try:
            with self._lock:
                if function in (3, 4):
                    words = self.units[unit].read(function, address, number)
                    return body[:2] + struct.pack(f">B{number}H", 2 * number, *words)
                if function == 5:
                    self.units[unit].write_coil(address, number == 0xFF00)
                else:
                    self.units[unit].write(
                        address, struct.unpack(f">{number}H", body[7:]) if function == 16 else [number]
                    )
                return body[:6]
        except RefusalError as refusal:
            return bytes([unit, function | 0x80, refusal.args[0]])


class ScpiServer(Server):
    def __init__(self, instrument, lock):
        self._instrument, self._lock = instrument, lock
        super().__init__()

    def talk(self, connection):
        with connection.makefile() as lines:
            for line in lines:
                with self._lock:
                    reply = None if self.is_cut else self._instrument.hear(line.strip())
                if reply is not None:
                    connection.sendall(f"{reply}\n".encode())
                if hasattr(socket, "TCP_QUICKACK"):  # or each order costs the next one 40 ms
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")
