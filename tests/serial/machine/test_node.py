import pytest

from fastgmres_mpi.io.ranks import ALONE
from fastgmres_mpi.machine.node import ranks_on_node


@pytest.mark.parametrize(
    ("listed", "node", "tasks"),
    [
        ("48,1", 0, 48),
        ("48,1", 1, 1),
        ("8(x3),5,2(x2)", 2, 8),
        ("8(x3),5,2(x2)", 3, 5),
        ("4", 7, 1),
    ],
)
def test_slurms_count_is_that_of_this_node(monkeypatch, listed, node, tasks):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", listed)
    monkeypatch.setenv("SLURM_NODEID", str(node))
    assert ranks_on_node(ALONE) == tasks
