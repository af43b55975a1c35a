"""The outside bench on a clock that jumps over waits, with `lab_interface` in the test's own process."""

from dataclasses import replace
from unittest.mock import patch

from lab_interface.campaign.opening import open_stand
from lab_interface.campaign.recovery import recover
from lab_interface.cli import main
from lab_interface.clock import SkippingClock
from lab_interface.records.journal import Journal
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.signals import StopRequest
from lab_interface.setup.lab import load_lab
from tests.lab.labs import small_config, write_toml
from tests.lab.outside.bench import Bench, ladder
from tests.lab.outside.kinds import PLAIN


class Hurried:
    """`profile` holds changes to that of eB, and `keys` those to the config."""

    def __init__(self, folder, eB=None, profile=None, keys=None, seed=0):
        self.folder, self.clock = folder, SkippingClock()
        self.bench = Bench(eB=eB, now_s=self.clock.now_s, seed=seed)
        self.eA, self.eB = self.bench.converters.values()
        write_toml(folder / "eB.toml", PLAIN, profile)
        self.configure(keys)

    def configure(self, keys=None):
        own = {"emulators.eB.profile": "eB.toml"} | self.bench.keys()
        self.config = small_config(self.folder, own | (keys or {}))

    def close(self):
        self.bench.close()

    def command(self, name, *arguments):
        with patch("lab_interface.campaign.opening.Clock", lambda: self.clock):
            return main([name, str(self.config), *map(str, arguments)])

    def run(self, campaign, after_point=None):
        """A campaign whose plan has been solved before, without the estimate."""
        lab, self.journal = load_lab(self.config), Journal(self.folder, {})
        add = self.journal.add
        self.journal.add = lambda point: (add(point), after_point and after_point(point.index + 1))
        with (
            patch("lab_interface.campaign.opening.Clock", lambda: self.clock),
            StopRequest() as stop,
            AlarmHook(lab) as hook,
            open_stand(lab, stop, hook) as stand,
        ):
            recover(stand, self.journal)
            replace(campaign, lab=lab).run(stand, self.journal, progress=False)

    def assert_finished(self, plan):
        """`plan` holds the kVA of eA and eB."""
        assert not self.bench.live()
        points = Journal(self.folder, {}).points
        assert [tuple(point.kva()) for point in points] == plan
        for point, setpoints in zip(points, plan, strict=True):
            loads = [
                lambda volts, kva=kva, converter=converter: converter.meant_va(1e3 * kva, volts)
                for kva, converter in zip(setpoints, (self.eA, self.eB), strict=True)
            ]
            for meter, (volts, va) in ladder(loads).items():
                v, p, q = (point.readings[meter][name].value for name in "vpq")
                assert abs(v - volts) < 0.05 and abs(complex(p, q) - va) < 6, (meter, v, volts, p, q, va)
