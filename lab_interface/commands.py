"""The arguments, messages and exit codes of `lineid-lab`."""

import argparse
import io
import itertools
import logging
import math
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pp_lineid
from lab_interface.campaign.opening import open_stand
from lab_interface.campaign.recovery import zero_all
from lab_interface.errors import Interrupted, NotAtZeroError, alarm_text
from lab_interface.records.folder import CORRECTED_NET, MEASUREMENTS, REPORT
from lab_interface.run import conduct
from lab_interface.safety.console import ConsoleHandler, console
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.pause import ask_to_continue, ask_to_pause
from lab_interface.safety.signals import StopRequest
from lab_interface.setup.config import Simulation
from lab_interface.setup.lab import load_lab, power_text
from lab_interface.setup.textfiles import SHIPPED_CONFIGS, SHIPPED_PROFILES, locate, read_text

FAILED, NOT_AT_ZERO, NOT_WRITTEN, SIGNALLED = 1, 3, 4, 128  # argparse takes 2


def execute(argv: Sequence[str] | None, stop: StopRequest) -> int:
    arguments = vars(_parser().parse_args(argv))
    command = arguments.pop("command")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for pipes and legacy code pages
    log, handler = logging.getLogger("lab_interface"), ConsoleHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return int(command(stop, **arguments))
    except NotAtZeroError as error:
        log.critical("%s\n%s\n%s", "!" * 79, alarm_text(error), "!" * 79)
        return NOT_AT_ZERO
    except (pp_lineid.LineIdError, OSError) as error:
        log.error("%s", error)
        return FAILED
    except KeyboardInterrupt as error:
        log.error("Interrupted%s.", f": {error}" if str(error) else "")
        return SIGNALLED + (error.number if isinstance(error, Interrupted) else 2)
    finally:
        log.removeHandler(handler)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lineid-lab", description="Measure a lab's line impedances with load emulators and meters."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    shipped = ", ".join(sorted(path.stem for path in SHIPPED_CONFIGS.glob("*.toml")))
    add = {}
    for command in (demo, run, pause, continue_, check, hold, zero, simulate, show):
        name, about = command.__name__.rstrip("_"), command.__doc__
        subparser = commands.add_parser(name, help=about, description=about)
        subparser.set_defaults(command=command)
        add[name] = subparser.add_argument
    for name in ("run", "check", "hold", "zero", "simulate"):
        add[name]("config", metavar="CONFIG", help=f"a TOML file, or one of: {shipped}")
    for name in ("run", "hold"):
        add[name]("--simulate", action="store_true", help="use a simulated bench, not the links")
    for name in ("pause", "continue"):
        add[name]("folder", type=Path, metavar="DIR", help="the run's folder")
    add["demo"]("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add["run"]("--out", type=Path, metavar="DIR", required=True, help="the run's folder")
    add["run"]("--resume", action="store_true", help="go on with the run in DIR")
    add["check"](
        "--watchdog",
        action="store_true",
        help="also draw limits.probe_kva, and let the watchdogs take it away",
    )
    add["hold"]("--emulator", metavar="NAME", help="or NAME.a for one phase; needed if there are several")
    add["hold"]("--p-kw", type=_number, default=0.0, metavar="KW", help="consumption positive")
    add["hold"]("--q-kvar", type=_number, default=0.0, metavar="KVAR")
    add["hold"]("--seconds", type=_number, default=math.inf, help="default: until Ctrl-C")
    add["show"]("name", metavar="NAME", help="such as template or generic-pq")
    return parser


def demo(stop: StopRequest, out: Path | None) -> int:
    """Run the GridLab district's 81 setpoints on the simulated bench."""
    return run(stop, "gridlab", out or _fresh_folder(), simulate=True, resume=False)


def run(stop: StopRequest, config: str, out: Path, simulate: bool, resume: bool) -> int:
    """Run a campaign and correct the net."""
    with warnings.catch_warnings(action="ignore", category=pp_lineid.LineIdWarning):  # the verdict says it
        campaign, result = conduct(config, out, stop, simulate=simulate, resume=resume, progress=True)
    from lab_interface.bench.plant import true_network
    from lab_interface.records.summary import summarise

    settings = campaign.lab.config.simulation or Simulation()
    truth = true_network(campaign.network, settings).net if simulate else None
    console.print(f"\n{summarise(result, campaign.network.net, truth)}\n")
    if not result.written:
        console.print(
            f"{out} holds {MEASUREMENTS} and {REPORT}. Its {CORRECTED_NET} keeps the recorded values."
        )
        return NOT_WRITTEN
    console.print(f"{out} holds {MEASUREMENTS}, {CORRECTED_NET} and {REPORT}.")
    return 0


def pause(stop: StopRequest, folder: Path) -> int:
    """Bring the run in DIR to zero, and have it wait there."""
    with stop.at_once():
        ask_to_pause(folder)
    console.print(f'Paused at zero, with the emulators enabled. To go on: lineid-lab continue "{folder}"')
    return 0


def continue_(stop: StopRequest, folder: Path) -> int:
    """Let the paused run in DIR go on."""
    ask_to_continue(folder)
    return 0


def check(stop: StopRequest, config: str, watchdog: bool) -> int:
    """Check the plan against the limits, and read every device. Without --watchdog, nothing is written."""
    lab = load_lab(config)
    with stop.at_once():
        from lab_interface.campaign.campaign import Campaign
        from lab_interface.campaign.commissioning import prove_watchdogs
        from lab_interface.campaign.inspection import inspect_devices, weak_spots

        campaign, timing = Campaign.checked(lab), lab.config.timing
        count = campaign.plan.length_after([])
    minutes = count * (timing.window_s + timing.settle_s) / 60
    console.print(
        f"ok      plan: {count} setpoints within the ratings and limits; at least {minutes:.0f} min."
    )
    with AlarmHook(lab) as hook, open_stand(lab, stop, hook, claim=watchdog) as stand:
        with stop.at_once():
            verdicts = inspect_devices(lab, campaign.network, stand.station, stand.clock)
        for line in [*verdicts, *(f"warning {text}" for text in weak_spots(lab, campaign.network))]:
            console.print(str(line))
        if watchdog and all(verdict.is_ok for verdict in verdicts):
            verdicts = prove_watchdogs(campaign, stand)
            console.print("\n".join(map(str, verdicts)))
    return 0 if all(verdict.is_ok for verdict in verdicts) else FAILED


def hold(
    stop: StopRequest,
    config: str,
    emulator: str | None,
    p_kw: float,
    q_kvar: float,
    seconds: float,
    simulate: bool,
) -> int:
    """Hold one setpoint under the full guard, then return to zero."""
    lab = load_lab(config)
    with stop.at_once():
        from lab_interface.campaign.campaign import Campaign
        from lab_interface.campaign.commissioning import hold_setpoint, setpoint_for

        campaign = Campaign.of_one(lab, setpoint_for(lab, emulator, complex(p_kw, q_kvar)))
    with AlarmHook(lab) as hook, open_stand(lab, stop, hook, simulate=simulate) as stand:
        hold_setpoint(campaign, stand, seconds)
    return 0


def zero(stop: StopRequest, config: str) -> int:
    """Bring every emulator to zero, and confirm it. A run that drives them is stopped."""
    zero_all(config, stop)
    return 0


def simulate(stop: StopRequest, config: str) -> int:
    """Serve a simulated bench at the config's addresses on 127.0.0.1, until stopped."""
    lab = load_lab(config)
    with stop.at_once():
        from lab_interface.bench.server import Bench
        from lab_interface.setup.network import build_network

        bench = Bench(lab, build_network(lab), at_own_ports=True)
    with suppress(Interrupted), bench:
        for name, link in bench.links.items():
            devices = [(device, d.unit) for device, d in lab.config.devices.items() if d.link == name]
            units = [device if unit is None else f"{device} (unit {unit})" for device, unit in devices]
            console.print(f"{link} ({link.type}): {', '.join(units)}")
        console.print("The simulated bench is ready. Ctrl-C stops it.")
        shown = None
        while True:
            state = "; ".join(f"{name}: {power_text(sum(e.kva()))}" for name, e in bench.emulators.items())
            if state != shown:
                console.print(shown := state)
            with stop.at_once():
                time.sleep(0.5)
    return 0


def show(stop: StopRequest, name: str) -> int:
    """Print a shipped config or profile, to start your own from."""
    is_profile = (SHIPPED_PROFILES / f"{name.removesuffix('.toml')}.toml").is_file()
    shipped = SHIPPED_PROFILES if is_profile else SHIPPED_CONFIGS
    print(read_text(locate(name, shipped, shipped)), end="", flush=True)  # a failure here must count
    return 0


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise argparse.ArgumentTypeError(f'"{text}" is not a plain number; write it like -1.5')


def _fresh_folder() -> Path:
    stem = time.strftime("demo-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder
