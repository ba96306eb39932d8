"""Make the manual's pictures from the product, in docs/img.

The parts `quickstart` and `hard` first run those studies into out/, or take up the runs that are
stored there. solver-speed.png is a timing, and comes from `python benchmarks/speed scale`.
"""

import argparse
from pathlib import Path

import background
import studies
import systems

from qstudy.report.charts import chart_style

PARTS = {
    "background": background.draw,
    "systems": systems.draw,
    "quickstart": studies.draw_quickstart,
    "hard": studies.draw_hard,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parts = parser.parse_args().parts or list(PARTS)
for unknown in set(parts) - PARTS.keys():
    parser.error(f"There is no part {unknown}. Choose from {', '.join(PARTS)}.")
with chart_style():
    for part in parts:
        PARTS[part](Path(__file__).parents[1] / "img")
