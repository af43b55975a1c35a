"""One value of a SCPI instrument, as a profile gives it."""

from pydantic import NonNegativeFloat, PositiveFloat, field_validator

from lab_interface.setup.textfiles import Table

SLOT = "{value}"


class Command(Table):
    """value = gain * the number on the wire"""

    set: str
    query: str | None = None
    gain: PositiveFloat = 1.0
    resolution: NonNegativeFloat = 0.0  # to which the instrument rounds the value

    @field_validator("set")
    @classmethod
    def _has_a_slot(cls, text: str) -> str:
        if text.count(SLOT) != 1:
            raise ValueError(f'mark the place of the number once, as in "POW {SLOT}"')
        return one_order(text)

    @field_validator("query")
    @classmethod
    def _asks(cls, text: str | None) -> str | None:
        if text is not None and not (text.count("?") == 1 and text.isascii() and text.isprintable()):
            raise ValueError('write one query, as in "POW?"')
        return text

    def text_for(self, value: float) -> str:
        return self.set.replace(SLOT, f"{value / self.gain + 0.0:.8g}")


def one_order(text: str) -> str:
    """A query among the orders would leave a reply that passes for the next one."""
    if not text or "?" in text or not (text.isascii() and text.isprintable()):
        raise ValueError('write one line of ASCII that asks nothing, as in "INP ON"')
    return text
