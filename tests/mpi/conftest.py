"""Every test here runs on all ranks, under `mpiexec -n N python -m pytest --with-mpi`."""

import os
import sys

import pytest
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.mpi)


def pytest_runtest_logreport(report):
    """A rank that failed alone would leave the others waiting in a collective."""
    if report.failed and WORLD.size > 1:
        text = f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}"
        print(text, file=sys.__stderr__, flush=True)
        WORLD.Abort(1)


@pytest.fixture
def comm():
    return WORLD
