"""A load or source that takes SCPI commands."""

import re
from collections.abc import Sequence

from lab_interface.devices.emulator import Emulator
from lab_interface.devices.visa_link import Instrument
from lab_interface.errors import DeviceError, RefusedError
from lab_interface.setup.profile import Step
from lab_interface.setup.setpoints import SetpointForm

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?:W|VAR|A|S|DEG)?", re.IGNORECASE)
_NO_ERROR = re.compile(r'[+-]?0+\b|"?no error', re.IGNORECASE)
_LONGEST_ERROR_QUEUE = 64


class ScpiEmulator(Emulator):
    def __init__(self, instrument: Instrument, form: SetpointForm, watchdog_s: int) -> None:
        super().__init__(form, watchdog_s)
        self._instrument = instrument
        self.has_watchdog = self.profile.has(["watchdog"])

    def identify(self) -> None:
        found = self._instrument.query("*IDN?")
        if self.profile.identity.casefold() not in found.casefold():
            raise DeviceError(
                f'it calls itself "{found}", not "{self.profile.identity}": it is another device'
            )

    def read_back(self) -> list[complex]:
        return self.form.kva_of({name: self._get(name) for name in self.form.names})

    def feed_watchdog(self) -> None:
        if watchdog := self.profile.commands.get("watchdog"):
            self._perform(watchdog.text_for(self._watchdog_s))

    def watchdog_times_s(self) -> list[float]:
        watchdog = self.profile.commands.get("watchdog")
        return [self._get("watchdog")] if watchdog and watchdog.query else []

    def _send(self, kva: Sequence[complex]) -> None:
        for name, value in self.form.values_of(kva).items():
            self._perform(self.profile.commands[name].text_for(value))

    def _perform(self, step: Step) -> None:
        """An order has no reply, so the error queue stands in for one. Its first entries may be old."""
        assert isinstance(step, str)
        for _ in range(2):
            self._instrument.write(step)
            if not (errors := self._errors()):
                return
        raise RefusedError(f'{self._instrument.config} refused "{step}" with {errors[0]}')

    def _errors(self) -> list[str]:
        if not self.profile.error_query:
            self._instrument.query("*IDN?")  # at least the order has arrived
            return []
        errors: list[str] = []
        while len(errors) < _LONGEST_ERROR_QUEUE:
            if _NO_ERROR.match(reply := self._instrument.query(self.profile.error_query)):
                break
            errors.append(reply)
        return errors

    def _get(self, name: str) -> float:
        command = self.profile.commands[name]
        assert command.query is not None
        if number := _NUMBER.fullmatch(reply := self._instrument.query(command.query)):
            return command.gain * float(number[1])
        self._instrument.close()
        raise DeviceError(f'it answers "{command.query}" with "{reply}", which is no plain number')
