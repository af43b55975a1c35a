"""A plan in words."""

from typing import Any

import pandas as pd

from pp_lineid.errors import listed
from pp_lineid.planning.forecast import Plan
from pp_lineid.results.views import names

SHOWN_LINES = 10
LEAST_HELP = 0.01  # of the error


def summary(net: Any, plan: Plan) -> str:
    lines, target = plan.lines, f"±{plan.target_percent:g} %"
    counts, last = lines.status.value_counts(), plan.periods.iloc[-1]
    unseen = lines.index[~lines.status.isin(("estimated", "weak"))]
    headers = {
        "within_target": f"lines within {target}",
        "r_error_percent": "mean error of R",
        "path_error_percent": "error of supply R",
    }
    parts = [
        f"With meters at {len(plan.metered_buses)} buses, {plan.days:g} days would determine "
        f"{counts.get('estimated', 0)} of {len(lines)} lines, and give the resistance of "
        f"{last.within_target:.0f} to {target}."
        + f" {counts.get('weak', 0)} would stay weak." * ("weak" in counts)
        + f" The meters cannot see line {listed(unseen)}." * bool(len(unseen))
        + (
            " The supply impedance, which sets a customer's voltage, would have its resistance known to "
            f"±{last.path_error_percent:.1f} % at the median meter."
        )
        * bool(last.path_error_percent > 0),
        _text(plan.periods.rename(columns=headers).reset_index()),
    ]
    if len(
        seen := lines.drop(unseen).sort_values("r_recorded_ohm", ascending=False).drop_duplicates("section")
    ):
        shown = seen.sort_values("r_error_percent", kind="stable").head(SHOWN_LINES)
        table = pd.DataFrame(
            {
                "line": shown.index,
                "name": names(net.line)[shown.index],
                "status": shown.status,
                "error of R": shown.r_error_percent,
                "error of X": shown.x_error_percent,
                f"days to {target}": [
                    f"{d:g}" if d > 0 else f"over {plan.days:g}" for d in shown.days_needed
                ],
            }
        )
        which = (
            "The best-known cable runs, each by its main line (--table writes all lines)"
            if len(lines) > len(shown)
            else "The lines"
        )
        parts.append(f"{which}:\n{_text(table if table['name'].any() else table.drop(columns='name'))}")
    if len(plan.meters):
        bus, best, name = plan.meters.index[0], plan.meters.iloc[0], names(net.bus)
        where = f"bus {bus}" + f" ({name[bus]})" * bool(name[bus])
        what = "the customer's meter" if best.has_customer else "a voltage meter"
        advice = (
            f"One more meter would help most at {where}: with {what} there, the mean error of R goes from "
            f"±{last.r_error_percent:.3g} to ±{best.r_error_percent:.3g} %."
            if best.r_error_percent < (1 - LEAST_HELP) * last.r_error_percent
            else "One more meter would hardly help."
        )
        tried = plan.meters.drop(columns="has_customer").rename(columns=headers).reset_index()
        parts.append(f"{advice} These were tried:\n{_text(tried)}")
    parts.append(
        "Errors are 95 % intervals, for simulated households with the net's powers as their peaks. "
        "Smaller loads give wider ones."
    )
    return "\n\n".join(parts)


def _text(table: pd.DataFrame) -> str:
    formats = {
        column: "±{:.1f} %".format if "error" in column else "{:g}".format
        for column in table.select_dtypes(float)
    }
    return table.to_string(index=False, formatters=formats)
