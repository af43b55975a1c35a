"""Converters, with the quirks and faults of real ones. Powers are in VA, consumption positive."""

import cmath
import math
import struct
from dataclasses import dataclass

from tests.lab.outside.wire import RefusalError

WATCHDOG, TRIGGER, ENABLE, ENABLE_COIL, HEARTBEAT_COIL = 10, 20, 4114, 7, 8


@dataclass
class Converter:
    """Takes P and Q as int32 at 0 and 2, or with `is_polar` amperes and degrees as float32."""

    needs_enable: bool = False  # by register or coil; it refuses setpoints until then
    needs_trigger: bool = False
    drops_after_s: float = math.inf
    unreadable: tuple = ()  # addresses
    is_polar: bool = False
    own_q_per_p: float = 0.0  # of a load that takes only P
    most_words: int = 123
    watchdog_factor: float = 1.0  # its true time over the one that it shows
    longest_watchdog_s: int = 65535
    heartbeat_s: float = math.inf
    va_per_s: float = 1e6
    is_frozen: bool = False
    base: int = 0
    function: int = 3

    def __post_init__(self):
        self.time_s, self.va, self.peak_va = None, 0j, 0.0
        self.writes, self.expiries = [], 0
        self.restart()

    def restart(self):
        self.words = dict.fromkeys([0, 1, 2, 3, WATCHDOG, TRIGGER, ENABLE], 0)
        self.asked_va, self.is_enabled, self._beat = 0j, not self.needs_enable, None
        self._expiry_s = self._drop_s = math.inf

    def advance(self, now_s):
        if (lapse_s := min(self._expiry_s, self._drop_s)) <= now_s:
            self._move(lapse_s)
            self.expiries += bool(self.asked_va)
            self.words |= dict.fromkeys(range(4), 0)
            self.asked_va, self._expiry_s, self._drop_s = 0j, math.inf, math.inf
        self._move(now_s)

    def drawn_va(self, volts):
        return self.va * volts / 230 if self.is_polar else self.va

    def meant_va(self, setpoint_va, volts):
        """What it draws if it is driven rightly."""
        return (setpoint_va + 1j * setpoint_va.real * self.own_q_per_p) * (
            volts / 230 if self.is_polar else 1
        )

    def read(self, function, address, count):
        if function != self.function:
            raise RefusalError(1)
        block = self._block(address, count)
        if set(block) & set(self.unreadable):
            raise RefusalError(2)
        return [self.words[at] for at in block]

    def write(self, address, words):
        block = self._block(address, len(words))
        if block.start < 4 and (block.start % 2 or len(block) % 2 or not self.is_enabled):
            raise RefusalError(3)
        self.writes.append((block.start, tuple(words)))
        self.words |= zip(block, words, strict=True)
        if block.start == ENABLE:
            self.is_enabled = words[0] == 1
        elif block.start == WATCHDOG:
            self.words[WATCHDOG] = min(words[0], self.longest_watchdog_s)
            self._expiry_s = self.time_s + self.words[WATCHDOG] * self.watchdog_factor
        elif (block.start == TRIGGER) == self.needs_trigger:
            self._apply()

    def write_coil(self, address, is_on):
        if address not in (ENABLE_COIL, HEARTBEAT_COIL):
            raise RefusalError(2)
        self.writes.append((address, is_on))
        if address == ENABLE_COIL:
            self.is_enabled = is_on
        elif is_on != self._beat:
            self._beat, self._expiry_s = is_on, self.time_s + self.heartbeat_s

    def _apply(self):
        raw = struct.pack(">4H", *(self.words[at] for at in range(4)))
        if self.is_polar:
            amperes, degrees = struct.unpack(">ff", raw)
            self.asked_va = cmath.rect(3 * 230 * amperes, math.radians(degrees))
        else:
            p, q = struct.unpack(">ii", raw)
            self.asked_va = complex(p, q + p * self.own_q_per_p)
        self._drop_s = self.time_s + self.drops_after_s

    def _block(self, address, count):
        block = range(address - self.base, address - self.base + count)
        if count > self.most_words or not set(block) <= self.words.keys():
            raise RefusalError(2)
        return block

    def _move(self, now_s):
        gap_va, most_va = (
            self.asked_va * self.is_enabled - self.va,
            self.va_per_s * (now_s - (self.time_s or now_s)),
        )
        if not self.is_frozen:
            self.va += gap_va if abs(gap_va) <= most_va else gap_va * most_va / abs(gap_va)
        self.time_s, self.peak_va = now_s, max(self.peak_va, abs(self.va))


class ScpiLoad(Converter):
    """It rounds to whole watts. Any message feeds its watchdog, which latches the input off."""

    p_sign = 1  # -1 makes it a source

    def restart(self):
        super().restart()
        self.errors, self.lines = ['-113,"Undefined header"'], []  # the last user left one
        self.is_enabled = self._is_on = self._is_watched = self._is_latched = False
        self._delay_s, self._latch_s = 60.0, math.inf

    def advance(self, now_s):
        if self._latch_s <= now_s:
            self._move(self._latch_s)
            self._is_latched, self.is_enabled, self._latch_s = True, False, math.inf
            self.expiries += bool(self.asked_va)
        self._move(now_s)

    def hear(self, line):
        self.lines.append(line)
        reply = self._reply(*line.partition(" ")[::2])
        self.is_enabled = self._is_on and not self._is_latched
        self._latch_s = self.time_s + self._delay_s if self._is_watched else math.inf
        return reply

    def _reply(self, header, argument):
        match header:
            case "*IDN?":
                return "ACME,EL-9,123,1.0"
            case "SYST:ERR?":
                return self.errors.pop(0) if self.errors else '+0,"No error"'
            case "POW?":
                return f"{self.p_sign * self.asked_va.real:+.5E}"
            case "OUTP:PROT:WDOG:DEL?":
                return f"{self._delay_s:+.5E}"
            case "POW" if 0 <= float(argument) <= 5000:
                self.asked_va = complex(self.p_sign * round(float(argument)))
            case "POW":
                self.errors.append('-222,"Data out of range"')
            case "INP":
                self._is_on = argument == "ON"
            case "OUTP:PROT:WDOG":
                self._is_watched = argument == "ON"
            case "OUTP:PROT:WDOG:DEL":
                self._delay_s = float(argument)
            case "OUTP:PROT:CLE":
                self._is_latched = False
            case _ if (header, argument) != ("FUNC", "POW"):
                self.errors.append('-113,"Undefined header"')
        return None
