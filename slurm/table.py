"""Prints a scaling sweep: `python table.py REPORT.json...`.

Efficiency is rows times products per rank and second, over the first report's. That serves strong
and weak scaling alike, and leaves out the change in the number of products.
"""

import json
import sys
from pathlib import Path

ROW = "{:>7} {:>12} {:>9} {:>9} {:>11} {:>10}  {}"


def main(paths: list[str]) -> None:
    reports = [json.loads(Path(path).read_text()) for path in paths]
    rates = [r["n"] * r["matvecs"] / (r["ranks"] * r["seconds"]) for r in reports]
    print(ROW.format("ranks", "n", "seconds", "products", "reductions", "efficiency", "reason"))
    for report, rate in zip(reports, rates, strict=True):
        report["seconds"] = f"{report['seconds']:.3f}"
        report["efficiency"] = f"{rate / rates[0]:.0%}" if rates[0] else "-"
        keys = ("ranks", "n", "seconds", "matvecs", "reductions", "efficiency", "reason")
        print(ROW.format(*(report[key] for key in keys)))


if __name__ == "__main__":
    main(sys.argv[1:])
