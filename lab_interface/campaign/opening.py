"""Reaching a lab's devices, real or simulated."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from lab_interface.bench.remote_clock import RemoteClock
from lab_interface.clock import Clock
from lab_interface.devices.station import Station
from lab_interface.safety.claims import claimed_emulators
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.logs import relayed_logs, relayed_warnings
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.stand import Stand
from lab_interface.setup.lab import Lab


@contextmanager
def open_stand(
    lab: Lab, stop: StopRequest, hook: AlarmHook, *, simulate: bool = False, claim: bool = True
) -> Iterator[Stand]:
    """With `simulate`, none of the config's addresses is touched. `claim` keeps other processes off."""
    links, clock = lab.config.links, Clock()
    with relayed_logs(), relayed_warnings(), ExitStack() as stack:
        if simulate:
            with stop.at_once():
                from lab_interface.bench.server import Bench
                from lab_interface.setup.network import build_network

                bench = Bench(lab, build_network(lab))
            links, clock = stack.enter_context(bench).links, bench.clock
        else:
            if claim:
                stack.enter_context(claimed_emulators(lab, stop))
            if remote := RemoteClock.find(lab.config):  # `lineid-lab simulate` serves these addresses
                clock, simulate = stack.enter_context(closing(remote)), True
        hook.is_simulated = simulate
        yield Stand(lab, stack.enter_context(Station(lab, links)), clock, stop, hook, simulate)
