"""The `lineid-lab` command."""

import argparse
import io
import itertools
import logging
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

import pp_lineid
from lab_interface.errors import Interrupted, NotAtZeroError
from lab_interface.records.journal import CORRECTED_NET, JOURNAL, MEASUREMENTS, REPORT
from lab_interface.run import open_station, run_campaign
from lab_interface.safety.signals import StopRequest
from lab_interface.setup.config import Simulation
from lab_interface.setup.lab import load_lab, power_text
from lab_interface.setup.textfiles import SHIPPED_CONFIGS, SHIPPED_PROFILES, locate, read_text

if TYPE_CHECKING:
    from lab_interface.bench.emulators import SimulatedEmulator

FAILED, NOT_AT_ZERO, NOT_WRITTEN, SIGNALLED = 1, 3, 4, 128  # argparse takes 2


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    command = arguments.pop("command")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace", line_buffering=True)  # for pipes and legacy code pages
    log, handler = logging.getLogger("lab_interface"), _AboveTheBar()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return int(command(**arguments))
    except NotAtZeroError as error:
        cause = f"{error.__context__}\n" if error.__context__ else ""
        log.critical("%s%s\n%s\n%s", cause, "!" * 79, error, "!" * 79)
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
    parsers = {}
    for command in (demo, run, check, simulate, show):
        name, about = command.__name__, command.__doc__
        parsers[name] = commands.add_parser(name, help=about, description=about)
        parsers[name].set_defaults(command=command)
    for name in ("run", "check", "simulate"):
        parsers[name].add_argument("config", metavar="CONFIG", help=f"a TOML file, or one of: {shipped}")
    parsers["demo"].add_argument("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    parsers["run"].add_argument("--out", type=Path, metavar="DIR", required=True, help="the run's folder")
    parsers["run"].add_argument(
        "--simulate", action="store_true", help="use a simulated bench, not the links"
    )
    parsers["run"].add_argument("--resume", action="store_true", help="go on with the run in DIR")
    parsers["show"].add_argument("name", metavar="NAME", help="such as template or generic-pq")
    return parser


def demo(out: Path | None) -> int:
    """Run the GridLab district's 81 setpoints on the simulated bench."""
    return run("gridlab", out or _fresh_folder(), simulate=True, resume=False)


def run(config: str, out: Path, simulate: bool, resume: bool) -> int:
    """Run a campaign and correct the net."""
    size_before = _journal_size(out)
    try:
        with warnings.catch_warnings(
            action="ignore", category=pp_lineid.LineIdWarning
        ):  # the verdict says it
            result = run_campaign(config, out, simulate=simulate, resume=resume)
    except BaseException:
        if _journal_size(out) > size_before:
            again = f'lineid-lab run "{config}" --out "{out}"{" --simulate" if simulate else ""} --resume'
            logging.getLogger(__name__).info("To go on with this run: %s", again)
        raise
    from lab_interface.bench.plant import true_network
    from lab_interface.records.summary import summarise
    from lab_interface.setup.network import build_network

    lab = load_lab(config)
    network = build_network(lab)
    truth = true_network(network, lab.config.simulation or Simulation()).net if simulate else None
    print(f"\n{summarise(result, network.net, truth)}\n")
    if not result.written:
        print(f"{out} holds {MEASUREMENTS} and {REPORT}. Its {CORRECTED_NET} keeps the recorded values.")
        return NOT_WRITTEN
    print(f"{out} holds {MEASUREMENTS}, {CORRECTED_NET} and {REPORT}.")
    return 0


def check(config: str) -> int:
    """Check the plan against the limits, and read every device. Nothing is written."""
    lab = load_lab(config)
    from lab_interface.campaign.campaign import Campaign
    from lab_interface.campaign.inspection import blind_spots, inspect_devices

    campaign, timing = Campaign.checked(lab), lab.config.timing
    count = campaign.plan.length_after([])
    minutes = count * (timing.window_s + timing.settle_s) / 60
    print(f"ok      plan: {count} setpoints within the ratings and limits; at least {minutes:.0f} min.")
    with ExitStack() as stack:
        station, clock, _ = open_station(lab, stack)
        verdicts = inspect_devices(lab, campaign.network, station, clock)
    for verdict in verdicts:
        print(f"{'ok' if verdict.is_ok else 'FAILED':8}{verdict.device}: {verdict.text}")
    for warning in blind_spots(lab, campaign.network):
        print(f"warning {warning}")
    return 0 if all(verdict.is_ok for verdict in verdicts) else FAILED


def simulate(config: str) -> int:
    """Serve a simulated bench at the config's addresses on 127.0.0.1, until stopped."""
    lab = load_lab(config)
    from lab_interface.bench import Bench
    from lab_interface.setup.network import build_network

    bench = Bench(lab, build_network(lab), at_own_ports=True)
    with suppress(Interrupted), StopRequest() as stop, bench:
        for name, link in bench.links.items():
            units = [
                f"{device} (unit {d.unit})" for device, d in lab.config.devices.items() if d.link == name
            ]
            print(f"{link} ({link.type}): {', '.join(units)}")
        print("The simulated bench is ready. Ctrl-C stops it.")
        _follow(bench.emulators, stop)
    return 0


def show(name: str) -> int:
    """Print a shipped config or profile, to start your own from."""
    is_profile = (SHIPPED_PROFILES / f"{name.removesuffix('.toml')}.toml").is_file()
    shipped = SHIPPED_PROFILES if is_profile else SHIPPED_CONFIGS
    print(read_text(locate(name, shipped, shipped)), end="")
    return 0


def _follow(emulators: "Mapping[str, SimulatedEmulator]", stop: StopRequest) -> None:
    shown = None
    while True:
        state = "; ".join(
            f"{name}: {power_text(sum(emulator.kva()))}" for name, emulator in emulators.items()
        )
        if state != shown:
            print(shown := state)
        for _ in range(5):
            stop.check()
            time.sleep(0.1)


def _journal_size(folder: Path) -> int:
    return (folder / JOURNAL).stat().st_size if (folder / JOURNAL).is_file() else 0


def _fresh_folder() -> Path:
    stem = time.strftime("demo-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a closed terminal must not get in the way of a shutdown
            tqdm.write(self.format(record), file=sys.stderr)
