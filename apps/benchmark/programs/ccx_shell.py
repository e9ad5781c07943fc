"""CalculiX: a barrel roof of SIZE x SIZE S4 shells, whose radius is 250 times its thickness."""

import tempfile
from pathlib import Path

import calculix
import numpy as np
from saving import arguments, save

_LENGTH = 50
_RADIUS = 25
_SECTION = """*MATERIAL,NAME=CONCRETE
*ELASTIC
3e10,0.2
*DENSITY
2400
*SHELL SECTION,ELSET=ROOF,MATERIAL=CONCRETE
0.1"""


def _roof(n: int) -> list[str]:
    """Return the lines of the model. The roof is pinned along its two arches."""
    numbers = 1 + np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    angles = np.radians(np.linspace(-40, 40, n + 1))
    lines = ["*NODE"]
    for (i, j), node in np.ndenumerate(numbers):
        x, y, z = _LENGTH * i / n, _RADIUS * np.sin(angles[j]), _RADIUS * np.cos(angles[j])
        lines.append(f"{node},{x:.8f},{y:.8f},{z:.8f}")
    lines.append("*ELEMENT,TYPE=S4,ELSET=ROOF")
    for element, (i, j) in enumerate(np.ndindex(n, n), start=1):
        corners = numbers[i, j], numbers[i + 1, j], numbers[i + 1, j + 1], numbers[i, j + 1]
        lines.append(",".join(map(str, (element, *corners))))
    pinned = [f"{node},1,3" for node in (*numbers[0], *numbers[n])]
    return [*lines, _SECTION, "*BOUNDARY", *pinned]


def main(size: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as work:
        roof = calculix.assemble(_roof(int(size)), Path(work))
    save(folder, roof.stiffness, roof.load)


if __name__ == "__main__":
    main(*arguments())
