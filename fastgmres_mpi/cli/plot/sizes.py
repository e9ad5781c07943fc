"""Time against size, from reports of `bench --whole`: a panel for each family of systems."""

import os
import re
from typing import Any

from ...errors import InputError

Families = dict[str, dict[str, dict[int, float]]]
"""By family and solver: the seconds for each number of rows that it solved."""


def collect(reports: dict[str, dict[str, Any]]) -> Families:
    """Names that differ only in a final size, as oseen:100 and oseen:200 do, are a family."""
    families: Families = {}
    for path, report in reports.items():
        if not report.get("whole"):
            raise InputError(f"{path}: --against rows needs a report of bench --whole")
        try:
            for case in report["cases"]:
                stem = os.path.basename(case["matrix"]).partition(".")[0]
                solvers = families.setdefault(re.sub(r"[-_:(]*\d+\)?$", "", stem), {})
                for k, run in enumerate(case["runs"]):
                    own = f":{case['pc']}" if k == 0 and case["pc"] != "auto" else ""
                    times = solvers.setdefault(f"{run['method']}{own}", {})
                    if run["converged"]:
                        times[int(case["n"])] = float(run["seconds"])
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path}: not a report of bench --whole: {error}") from None
    if not any(times for solvers in families.values() for times in solvers.values()):
        raise InputError(f"{', '.join(reports)}: no system was solved")
    return families


def draw(families: Families, figure: Any) -> Any:
    labels = list(dict.fromkeys(label for solvers in families.values() for label in solvers))
    figure.set_size_inches(4.2 * len(families), 3.4)
    for position, (family, solvers) in enumerate(families.items(), 1):
        axes = figure.add_subplot(1, len(families), position, xscale="log", yscale="log")
        for label, times in solvers.items():
            rows, k = sorted(times), labels.index(label)
            text = label if times else f"{label} (failed)"
            style = {"color": f"C{k}", "linewidth": 1.2 if k else 2.5}
            axes.plot(rows, [times[n] for n in rows], ".-", label=text, **style)
        axes.set_title(family, parse_math=False, fontsize="medium")
        axes.set(xlabel="rows", ylabel="time with set-up (s)")
        axes.grid(alpha=0.3)
        for text in axes.legend(fontsize="small").get_texts():
            text.set(parse_math=False)
    return figure
