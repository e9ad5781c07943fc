"""The records in apps/benchmark/choice, the fit to them, and the replay of `auto` on them."""

import importlib
from copy import deepcopy

import numpy as np
import pytest
from commands import ROOT

from fastgmres_mpi.auto import coefficients

pytest.importorskip("skfem")


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "apps/benchmark")
    return lambda name: importlib.import_module(f"choice.{name}")


@pytest.fixture
def records(part):
    return part("records").load()


def test_each_system_has_a_record(part, records):
    systems = part("systems")
    assert set(records) == {*systems.names(is_complex=False), *systems.names(is_complex=True)}


def test_the_coefficients_are_the_fit_to_the_records(part, records):
    for name, table in part("fitting").fit(list(records.values())).items():
        in_use = getattr(coefficients, name)
        assert list(table) == list(in_use)
        assert np.allclose([*table.values()], [*in_use.values()], rtol=0, atol=2e-3)


def test_a_program_that_is_left_out_has_no_say_in_its_own_forecasts(part, records, monkeypatch):
    regret, fitted = part("regret"), []
    fit = regret.fit

    def watched(known):
        fitted.append({record["program"] for record in known})
        return fit(known)

    monkeypatch.setattr(regret, "fit", watched)
    assert set(regret.left_out(list(records.values()))) == set(records)
    programs = {record["program"] for record in records.values()}
    assert sorted(name for each in fitted for name in programs - each) == sorted(programs)


def test_the_replay_charges_the_recorded_time_of_a_method_that_serves(part, records):
    found = part("replay").replay(record := records["recirculating:1260"])
    assert found.seconds == pytest.approx(record["runs"]["multilevel"]["seconds"], rel=0.02)


def test_the_replay_charges_a_trial_that_fails_and_the_factors_after_it(part, records):
    record = deepcopy(records["poisson2d:800"])
    for name in part("records").ITERATIVE:
        stalled = {"ending": "stopped", "history": [[10, 0.1, 0.0], [20, 0.2, 0.0]]}
        record["runs"][name] = {"set_up": 0.1, "seconds": 0.3, "counted": 1e7} | stalled
    found = part("replay").replay(record)
    assert found.best == "mumps" and 1.1 < found.regret < 2.5


@pytest.mark.parametrize("name", ["dolfinx_navier:40", "ccx_shell:140", "cavity2d:96"])
def test_a_plane_system_that_defeats_iteration_is_soon_factored(name, part, records):
    found = part("replay").replay(records[name])
    assert found.story[-2].startswith("mumps") and found.regret < 1.4
