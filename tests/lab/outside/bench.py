"""Two lines in a row, with a converter and a meter at the end of each, and a meter at the head."""

import cmath
import random
import struct
import threading
import time

from tests.lab.outside.converters import Converter, ScpiLoad
from tests.lab.outside.wire import ModbusServer, RefusalError, ScpiServer

OHM = [0.36 + 0.18j, 0.25 + 0.24j]
NOMINAL_V = 400 / 3**0.5
METERS = ("head", "mA", "mB")
LIVE_VA = 200


def ladder(loads, supply_v=NOMINAL_V):
    """Each meter's voltage and three-phase power. A load gives its VA for a voltage."""
    v_a = v_b = supply_v
    for _ in range(20):
        va_a, va_b = loads[0](abs(v_a)), loads[1](abs(v_b))
        far_a = (va_b / 3 / v_b).conjugate()
        near_a = (va_a / 3 / v_a).conjugate() + far_a
        v_a = supply_v - OHM[0] * near_a
        v_b = v_a - OHM[1] * far_a
    values = [(supply_v, 3 * supply_v * near_a.conjugate()), (abs(v_a), va_a), (abs(v_b), va_b)]
    return dict(zip(METERS, values, strict=True))


class Meter:
    """The registers of a SICAM Q100, which it renews at its own pace."""

    def __init__(self, bench, name, rng):
        self._bench, self._name, self._rng = bench, name, rng
        self.renew_s, self.noise = 0.02, 1e-4
        self.v_gain, self.ct_ratio, self.ct_angle_rad = 1.0, 1.0, 0.0
        self.base, self.function, self.is_little, self.most_words = 200, 3, False, 125
        self.is_stuck = self.is_broken = self.has_invalid_power = False
        self._words, self._renewed_s = None, 0.0

    def read(self, function, address, count):
        if self.is_broken or function != self.function:
            raise RefusalError(4 if self.is_broken else 1)
        start = address - self.base + 10
        if start < 0 or start + count > 100 or count > self.most_words:
            raise RefusalError(2)
        if not self._words or (self._bench.now_s() >= self._renewed_s + self.renew_s and not self.is_stuck):
            self._words, self._renewed_s = self._measure(), self._bench.now_s()
        return self._words[start : start + count]

    def write(self, address, words):
        raise RefusalError(2)

    write_coil = write

    def _measure(self):
        volts, va = self._bench.flow()[self._name]
        volts *= self.v_gain
        va *= self.v_gain * cmath.rect(self.ct_ratio, self.ct_angle_rad) / 3

        def phases(value, floor=0.0):
            return [self._rng.gauss(value, self.noise * abs(value) + floor) for _ in range(3)]

        v, i, p, q = phases(volts), phases(abs(va) / volts), phases(va.real, 0.3), phases(va.imag, 0.3)
        if self.has_invalid_power:
            p = [float("nan")] * 3
        table = [*v, 0, *i, 0, 400, 400, 400, sum(v) / 3, sum(i) / 3, *p, sum(p), *q, sum(q), *[0] * 16, 50]
        words = struct.unpack(">76H", struct.pack(">38f", *table))
        return [*[0] * 10, *(words[k ^ self.is_little] for k in range(76)), *[0] * 14]


class Bench:
    """Entering it takes its lock and brings it up to the present."""

    def __init__(self, eA=None, eB=None, now_s=time.monotonic, seed=0):
        self.now_s, self._lock, rng = now_s, threading.RLock(), random.Random(seed)
        self.converters = {"eA": eA or Converter(), "eB": eB or Converter()}
        self.meters = {name: Meter(self, name, rng) for name in METERS}
        self.supply_v, self.other_va = NOMINAL_V, {"eA": 0j, "eB": 0j}
        self.servers = {
            "meters": ModbusServer(dict(enumerate(self.meters.values(), 1)), self),
            "drives": ModbusServer(dict(enumerate(self.converters.values(), 1)), self),
        }
        if isinstance(eB, ScpiLoad):
            self.servers["scpi"] = ScpiServer(eB, self)

    def __enter__(self):
        self._lock.acquire()
        for converter in self.converters.values():
            converter.advance(self.now_s())
        return self

    def __exit__(self, *_):
        self._lock.release()

    def close(self):
        for server in self.servers.values():
            server.stop()

    def flow(self):
        def load(name):
            return lambda volts: self.converters[name].drawn_va(volts) + self.other_va[name]

        return ladder([load("eA"), load("eB")], self.supply_v)

    def live(self):
        """The converters that draw power, or are on their way to it."""
        with self:
            return [
                n for n, c in self.converters.items() if abs(c.va) > LIVE_VA or (c.asked_va and c.is_enabled)
            ]

    def keys(self):
        """The changes to the tests' small config that lead to this bench."""
        keys = {f"links.{name}.port": self.servers[name].port for name in ("meters", "drives")}
        keys |= {"simulation": None, "links.meters.timeout_s": 0.6, "links.drives.timeout_s": 0.6}
        if "scpi" in self.servers:
            resource = f"TCPIP::127.0.0.1::{self.servers['scpi'].port}::SOCKET"
            keys["links.scpi"] = {"type": "visa", "resource": resource, "library": "@py", "timeout_s": 0.6}
            keys["emulators.eB"] = {"profile": "generic-scpi", "link": "scpi", "bus": "B", "rating_kva": 5}
        return keys
