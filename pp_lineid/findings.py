"""What the user should know about the readings, the net or the fit."""

from typing import NamedTuple


class Finding(NamedTuple):
    """One row of `result.findings`. The message says what was seen, what was done, and what to do."""

    kind: str
    message: str
    element_type: str | None = None
    element: int | None = None


class Kind(NamedTuple):
    seen: str
    cure: str


# The weightiest first, which is their order in a result. `make docs` writes them into docs/results.md.
KINDS = {
    "suspect_line": Kind(
        "A section surely has over twice or under half its recorded R, or far more in its neutral. The "
        "worst comes first. None is named if the estimate predicts worse than the record",
        "Look for a bad joint, another cable type, a parallel cable or a wrong length",
    ),
    "not_written": Kind("The guard refused the estimate", "See the reason in its message"),
    "poor_fit": Kind(
        "At the meters that fit worst, over a quarter of the record's error remains, and it follows the load",
        "Look for swapped meters, a wrong connection, or a wrong line that `lines` or `params` held. "
        "Distrust the other findings until then",
    ),
    "common_factor": Kind(
        "Most lines are off their record by a like factor, of 1.6 or more, which stops the write",
        "Check the powers' unit, the interval of energies and `vn_kv`. If it is real, give "
        "`allow_common_factor=True`",
    ),
    "sharper_before": Kind(
        "The net's earlier estimate had under half the intervals",
        "Estimate from the old and the new readings together",
    ),
    "changed_since": Kind(
        "A section's impedance differs from the net's last estimate by more than both intervals allow",
        "Look for a repair, a new cable or a failing joint",
    ),
    "line_changed": Kind(
        "A section's impedance changed during the period. The estimate is the latest one",
        "Look for a failing joint, or a repair",
    ),
    "switch_changed": Kind(
        "A switch was thrown during the period. The proposals are for its latest state",
        "Compare the time with the switching log",
    ),
    "meter_changed": Kind(
        "A meter's error, sign or phase changed during the period", "Check whether it was replaced"
    ),
    "reversed_power": Kind(
        "P or Q has the wrong sign, and was turned round",
        "Check the current transformers, and the export's convention",
    ),
    "wrong_phase": Kind(
        "A single-phase meter follows another phase, and was fitted there", "See the proposals"
    ),
    "clock_shift": Kind(
        "One meter's stamps, or those of all powers, are early or late, and were moved",
        "Check the clock, the time zone, and whether stamps mark the start or the end of an interval",
    ),
    "foreign_meter": Kind(
        "A voltage does not follow this feeder's, and was left out", "Check which feeder and bus it is on"
    ),
    "topology": Kind(
        "`identify_network` sees other connections than the net has", "Check the lines that it names"
    ),
    "transformer_tap": Kind(
        "A transformer's ratio is not the recorded one, or varies. It was fitted", "See the proposals"
    ),
    "angle_reference": Kind(
        "The angles of two voltage levels differ by a multiple of 30° that the net lacks",
        "Check `shift_degree`, and the angles' reference",
    ),
    "timing": Kind(
        "The readings cover different times, and were averaged over common windows. It says what was "
        "inferred",
        "If that is wrong, state `window_s` and `stamp`",
    ),
    "unmetered": Kind(
        "Some power is not metered. It counts as unknown, and widens intervals",
        "Add its readings, or set it out of service if nothing is connected",
    ),
    "zero_sequence_default": Kind(
        "A line or transformer has no zero-sequence data, so stated defaults were used",
        "Enter the data if you have it",
    ),
    "untransposed": Kind(
        "The sequence values in `net.line` miss a part of the fitted matrices",
        "Use `line_matrices(net)` where that matters",
    ),
    "noisy_meter": Kind(
        "One meter fits worse than the others, and counts for less",
        "Check it, and look for an unrecorded customer near it",
    ),
    "noise_level": Kind(
        "All meters scatter more than stated. The intervals were widened",
        "Correct `accuracy_class`, or check the net's switches and loads",
    ),
    "constant_power_factor": Kind(
        "Q is a fixed multiple of P, so the split into R and X rests on the record",
        'Add steps with another power factor, or use `params="length"`',
    ),
    "assumed_power_factor": Kind(
        "Q is not read, so X rests on an assumed power factor", "Add Q, or set `power_factor`"
    ),
    "no_load_variation": Kind("All steps show one operating point", "Use a period in which the load varies"),
    "rounded_values": Kind("Voltages are coarsely rounded, and count for less", "Export more decimals"),
    "duplicates": Kind(
        "Rows repeat a time and channel. Each counts once, and differing ones are averaged",
        "Check for overlapping files",
    ),
    "unused_readings": Kind(
        "The meter's element is out of service, or the method has no use for such readings",
        "Correct `in_service` and the switches, or use `wls`",
    ),
    "add_meter": Kind(
        "The bus where one more voltage meter would help most", "Meter it, if the lines named matter to you"
    ),
    "too_few_steps": Kind(
        "There are fewer than ten steps, so each is tested by the fit of the others", "Use more steps"
    ),
    "unobservable": Kind(
        "The method lacks a reading that it needs for some lines, or only sums of powers are read",
        "Use `wls`, which needs fewer, or add the customers' powers",
    ),
    "noise_bias": Kind("Noise makes `newton` or `trr` overstate impedances", "Use `wls` or `tls`"),
    "at_bound": Kind("R or X ended at zero with `lindistflow` or `admm`", "Use `wls`"),
    "not_converged": Kind(
        "The agents of `admm` still disagree", "Raise `max_iterations`, or use `lindistflow`"
    ),
    "meter_offset": Kind("A fixed error, which was fitted", "Recalibrate a meter that is outside its class"),
    "stuck_values": Kind(
        "Runs of one value, or a frozen meter. They were left out", "Nothing, unless they are many"
    ),
    "outliers": Kind(
        "Single readings contradict the others, or a step has no load flow. They were left out",
        "Nothing, unless they are many",
    ),
    "zeros": Kind(
        "Dropouts, or a dead meter. They were left out. A load that reads zero beside a sound voltage is "
        "named, and believed",
        "Nothing, unless they are many, or that load does draw power",
    ),
    "gaps": Kind(
        "Readings are missing", "Nothing with `wls` and `wlav`. Other methods drop incomplete steps"
    ),
    "reader": Kind("What `read_measurements` inferred or left out", "Read it once for each new kind of file"),
}
