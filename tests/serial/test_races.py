"""The suite in apps/benchmark: its systems, the rules of its races, and the pages it writes."""

import importlib
import re
import runpy
import shutil
import sys
from argparse import Namespace
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, run

pytest.importorskip("skfem")
SUITE = ROOT / "apps/benchmark"


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(SUITE)
    return importlib.import_module


def test_rigid_motions_strain_no_solid(module):
    system = module("matrices").elements.elastic3d(4)
    x, y, _ = system.arrays["points"][::3].T
    rotation = np.column_stack([-y, x, 0 * x]).ravel()
    away = system.arrays["points"][:, 0] > 0.5
    assert np.abs(system.A @ rotation)[away].max() < 1e-12 * system.A.max()


def test_gradients_have_no_curl(module):
    system = module("matrices").elements.eddy3d(6)
    inside = (np.abs(system.arrays["vertices"] - 0.5) < 0.49).all(axis=1)
    field = system.operators["gradient"] @ (inside * np.random.default_rng(0).random(len(inside)))
    scrambled = field * np.random.default_rng(0).choice([-1, 1], len(field))
    assert field @ system.A @ field < 0.1 * scrambled @ system.A @ scrambled


def test_a_peer_that_is_wrong_slow_or_broken_does_not_win(module, tmp_path, capsys):
    Solver = module("solvers").Solver
    peers = [
        Solver("wrong", "-ksp_type preonly -pc_type jacobi"),
        Solver("broken", "-ksp_type nonesuch"),
        Solver("endless", "-ksp_type richardson -pc_type none -ksp_richardson_scale 1e-9"),
        Solver("not for this matrix", "-ksp_type cg -pc_type none", needs="symmetric"),
        Solver("sound", "-ksp_type bcgs -ksp_pc_side right -pc_type bjacobi"),
    ]
    Referee, case = module("races").Referee, ("recirculating:60", [Solver("ours")], peers)
    with closing(Referee(tmp_path, tmp_path, quick=False, resume=False)) as referee:
        race = referee.race(*case)
    assert (race.peer, race.rows) == ("sound", 3600) and 0 < race.ratio() < np.inf
    log = capsys.readouterr().out
    assert re.search("wrong +not converged\n +broken +failed.*\n +endless +stopped.*\n +sound", log)
    with closing(Referee(tmp_path, tmp_path, quick=False, resume=True)) as referee:
        assert referee.race(*case) == race and not capsys.readouterr().out


@pytest.mark.parametrize("name", ["seismic3d:12", "shaker3d:2"])
def test_waves_are_complex_symmetric(module, tmp_path, name):
    matrices = module("matrices")
    A = matrices.System.load(Path(matrices.provide(name, tmp_path))).A
    assert abs(A - A.T).max() < 1e-12 * abs(A).max() < abs(A.imag).max()


def test_the_optimisation_hollows_out_the_cantilever(module):
    system = module("matrices").changing.topology(12)
    last = system.A.copy()
    last.data = system.arrays["values"][-1]
    assert np.array_equal(system.A.data, system.arrays["values"][0])
    assert last.diagonal().max() > 1e6 * last.diagonal().min()


def test_a_lagged_factorisation_is_kept_until_it_is_stale(module, tmp_path):
    solvers = module("solvers")
    options = "-ksp_type gmres -ksp_pc_side right -pc_type redundant"
    entrants = [solvers.Solver(f"lag {lag}", options, lag=lag) for lag in (0, 2, 50)]
    task = module("job").Task(solves=6, changing=True)
    with closing(module("races").Referee(tmp_path, tmp_path, quick=False, resume=False)) as referee:
        race = referee.race("drifting3d:6", [solvers.OURS, *entrants], task=task)
    assert all(run.converged for run in race.ours)
    anew, impatient, patient = (run.work for run in race.ours[1:])
    assert anew == 6 < impatient < patient


def status_of_simulators(work):
    main = runpy.run_path(str(SUITE / "__main__.py"))["main"]
    return main(
        Namespace(sections=["simulators"], quick=True, resume=False, collection=None, work=work)
    )


def test_a_section_without_its_program_is_skipped(module, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert not status_of_simulators(tmp_path)
    reason = "'simulators' was skipped: opm_blackoil needs libopm-simulators-bin"
    assert reason in capsys.readouterr().err


def test_a_program_that_crashes_fails_the_benchmark(module, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(module("matrices").external, "_install", lambda needs, prefix: ["false"])
    assert status_of_simulators(tmp_path)
    assert "the section 'simulators' failed" in capsys.readouterr().err


def test_the_summary_counts_the_wins_behind_each_mean(module, tmp_path):
    pages = module("pages")
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "README.md", tmp_path)
    pages.summarise(tmp_path, {"Thirty solves with one matrix": [1 / 32, 2, 2]})
    row = "| Thirty solves with one matrix | Win | 0.50 | 2.00 | 1 of 3 |"
    assert all(row in (tmp_path / page).read_text() for page in pages.PAGES[:2])


def test_a_matrix_of_the_collection_is_fetched_once(module, tmp_path):
    (tmp_path / "site/HB").mkdir(parents=True)
    (tmp_path / "site/HB/one.tar.gz").write_bytes(b"archive")
    words = "HB/one", tmp_path / "kept", (tmp_path / "site").as_uri()
    path = module("matrices").from_collection(*words)
    shutil.rmtree(tmp_path / "site")
    assert module("matrices").from_collection(*words) == path and path.read_bytes() == b"archive"
    with pytest.raises(module("matrices").Unavailable, match=r"HB/two is not in .*kept"):
        module("matrices").from_collection("HB/two", *words[1:])


@pytest.mark.long
@pytest.mark.timeout(1500)
@pytest.mark.skipif(not shutil.which("mpicc"), reason="the virtual clock needs mpicc")
def test_the_quick_form_rewrites_every_table(module, tmp_path):
    sections = module("sections")
    before = {page: (ROOT / page).read_text() for page in module("pages").PAGES}
    done = run([sys.executable, SUITE, "--quick", "--work", tmp_path], timeout=1450)
    assert done.returncode == 0, done.stderr

    def tables(pages):
        return dict(re.findall("benchmark: (\\w+) -->(.*?)<!-- end", "".join(pages), re.S))

    old, new = tables(before.values()), tables((tmp_path / "quick" / p).read_text() for p in before)
    assert set(new) == {"summary", "headline", *sections.SECTIONS}
    assert {name for name in new if new[name] == old[name]} <= {*sections.NOT_QUICK, "sizes"}
    solved = "whole", "coupled", "hints", "sequences", "changing"
    assert not any("unsolved" in new[name] for name in solved)
    for picture in ("docs/figures/sizes.png", "docs/figures/scaling.png"):
        assert (tmp_path / "quick" / picture).read_bytes() != (ROOT / picture).read_bytes()
    assert all((ROOT / page).read_text() == text for page, text in before.items())
