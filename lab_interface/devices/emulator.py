"""What every emulator can do. Setpoints are P + jQ in kVA, consumption positive, one for each channel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from lab_interface.errors import DeviceError, RefusedError
from lab_interface.setup.profile import Step
from lab_interface.setup.setpoints import SetpointForm


class Emulator(ABC):
    """A driver supplies the abstract methods. The profile's sequences are run here, the same for all."""

    has_watchdog = False

    def __init__(self, form: SetpointForm, watchdog_s: int) -> None:
        self.form, self.profile, self._watchdog_s = form, form.profile, watchdog_s
        self._is_identified = False

    def identified(self) -> Self:
        """Not even zero is written to a device that may be another one, nor is its zero believed."""
        if not self._is_identified:
            self.identify()
            self._is_identified = True
        return self

    def start(self) -> None:
        """Enable it at zero."""
        if self.profile.on_start:
            # Enabled first, it would take up an old setpoint. But some accept none until they are enabled.
            with suppress(RefusedError):
                self.zero()
            self._run(self.profile.on_start)
        self.zero()

    def write(self, kva: Sequence[complex]) -> None:
        self._send(kva)
        self._run(self.profile.after_setpoint)

    def zero(self) -> None:
        """Command zero power, whatever state the device is in."""
        self._send_zero()
        self._run(self.profile.after_setpoint)

    def stop(self) -> None:
        """One refused step does not keep the next from switching it off."""
        refusals: list[DeviceError] = []
        for step in self.profile.on_stop:
            try:
                self._perform(step)
            except RefusedError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    @abstractmethod
    def identify(self) -> None:
        """Make sure, by reading only, that this is the device that the profile describes."""

    @abstractmethod
    def read_back(self) -> list[complex]:
        """The setpoint that the device holds; NaN if it is not following one."""

    @abstractmethod
    def feed_watchdog(self) -> None: ...

    @abstractmethod
    def watchdog_times_s(self) -> list[float]:
        """What its timers hold, as far as they can be read."""

    @abstractmethod
    def _send(self, kva: Sequence[complex]) -> None: ...

    @abstractmethod
    def _perform(self, step: Step) -> None: ...

    def _send_zero(self) -> None:
        self._send([0j] * len(self.form.ends))

    def _run(self, steps: list[Step]) -> None:
        for step in steps:
            self._perform(step)
