"""`Auto` inside DOLFINx. `.ci/fenicsx` installs that, and runs these."""

import importlib.util

import pytest
from commands import ROOT, command, run

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="needs DOLFINx")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("case", ["solid", "solid with coordinates", "nest"])
def test_it_agrees_with_mumps(tmp_path, case, ranks):
    program = "-m", "mpi4py", ROOT / "tests/in_fenicsx.py"
    done = run(command(case, ranks=ranks, program=program), cwd=tmp_path)
    assert done.returncode == 0 and "PETSC ERROR" not in done.stderr, done.stderr
    products, error = map(float, done.stdout.split()[-2:])
    assert products < 300 and error < 1e-7
