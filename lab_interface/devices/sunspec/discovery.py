"""Finding a device's SunSpec models, and reading their points."""

from collections.abc import Iterable

from lab_interface.devices.link import Unit
from lab_interface.errors import DeviceError, NoReplyError
from lab_interface.setup.registers import Register, Words, blocks

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END_ID = 0xFFFF
ABSENT = 0xFFFF  # in an unsigned point that is not implemented
ABSENT_SIGNED = 0x8000


class Models:
    def __init__(self, unit: Unit, most_words: int) -> None:
        self._unit, self._most_words = unit, most_words
        self._addresses: dict[int, int] = {}

    def address_of(self, model_id: int) -> int:
        """Where the model's ID register is."""
        if model_id not in self._addresses:
            self._addresses[model_id] = self._find_model(model_id, self._find_base() + 2)
        return self._addresses[model_id]

    def read(self, points: Iterable[Register]) -> Words:
        """Points of one model, which has no holes."""
        return self._unit.read(blocks(points, self._most_words, max_gap=self._most_words))

    def _find_base(self) -> int:
        silences = []
        for base in BASES:
            try:
                if self._read_pair(base) == MARKER:
                    return base
            except NoReplyError as error:
                silences.append(error)
            except DeviceError:
                continue
        if len(silences) == len(BASES):
            raise silences[0]
        raise DeviceError("it has no SunSpec marker at 40000, 0 or 50000")

    def _find_model(self, wanted: int, address: int) -> int:
        seen = []
        while address < 0xFFFF:
            model_id, length = self._read_pair(address)
            if model_id == wanted:
                return address
            if model_id in (END_ID, 0):
                break
            seen.append(model_id)
            address += 2 + length
        cures = [f'. Use the profile "sunspec-{other}"' for other in (704, 123) if other in seen]
        cure = cures[0] if cures and wanted in (704, 123) else ""
        raise DeviceError(f"it has SunSpec models {seen} but not {wanted}{cure}")

    def _read_pair(self, address: int) -> list[int]:
        return list(self._unit.read([range(address, address + 2)]).values())


def scale_at(address: int, words: Words) -> float | None:
    """The factor that a scale point stands for, if it is implemented."""
    exponent = Register(address=address, type="int16").decode(words)
    return 10.0**exponent if abs(exponent) <= 10 else None


def short(address: int) -> Register:
    return Register(address=address, type="uint16")
