"""A slip on the command line loses no file and solves no wrong system."""

import json
import os
import resource

import numpy as np
import pytest
import scipy.io
from commands import fastgmres, refusal
from io_samples import MARKET, A, B


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.mtx").write_text(MARKET)
    np.savetxt("b.txt", B)
    os.symlink("A.mtx", "soft.mtx")
    os.link("A.mtx", "hard.mtx")
    os.link("A.mtx", "report.svg")


@pytest.mark.parametrize(
    "words",
    [
        "solve A.mtx -o hard.mtx",
        "solve A.mtx -b b.txt --json ./b.txt",
        "solve A.mtx -ksp_view_solution ascii:soft.mtx",
        "bench oseen:5 A.mtx --json soft.mtx",
        "bench --whole A.mtx --rhs b.txt --json b.txt",
        "convert A.mtx ././A.mtx",
        "plot report.svg -o report.svg",
    ],
)
def test_no_command_writes_over_its_input(words, tmp_path):
    assert "would overwrite" in refusal(fastgmres(*words.split()))
    assert (tmp_path / "hard.mtx").read_text() == MARKET and (np.loadtxt("b.txt") == B).all()


def test_short_flags_and_json_alone_on_standard_output():
    done = fastgmres(
        "solve", "A.mtx", "-b", "b.txt", "-o", "x.txt", "--json", "/dev/stdout", ranks=2
    )
    assert json.loads(done.stdout)["converged"] and "result" in done.stderr
    np.testing.assert_allclose(A @ np.loadtxt("x.txt", complex), B)
    with open("out.json", "w") as file:
        fastgmres("bench", "oseen:5", "--peers", "bcgs", "--json", "/dev/stdout", stdout=file)
    with open("out.json") as file:
        assert json.load(file)["cases"]


@pytest.mark.parametrize(
    ("option", "meant"),
    [
        ("-ksp_rtoll", "-ksp_rtol"),
        ("-sub_pc_typ", "-sub_pc_type"),
        ("-tol", "--rtol"),
        ("-x", "-x"),
    ],
)
def test_a_mistyped_option_is_refused_before_the_solve(option, meant):
    done = fastgmres("solve", "A.mtx", option, "1e-3", "-o", "x.txt")
    assert meant in refusal(done) and not os.path.exists("x.txt")


def test_options_that_are_only_not_needed_pass():
    spare = "-ksp_gmres_restart 9 -mg_levels_1_ksp_max_it 2 -mat_mumps_icntl_14 50 -options_left"
    assert fastgmres("solve", "A.mtx", *spare.split()).returncode == 0


def test_a_random_b_in_place_of_the_users_gets_a_warning():
    scipy.io.savemat("two.mat", {"K": A, "f": B, "g": B})
    assert "warning: b is random" in fastgmres("solve", "two.mat", "--quiet").stderr
    assert not fastgmres("solve", "two.mat", "-b", "b.txt").stderr


def assert_out_of_memory(*system):
    done = fastgmres(
        "solve", *system, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30,) * 2)
    )
    assert done.returncode in (2, 4) and done.stderr.count("\n") == 1 and "memory" in done.stderr


@pytest.mark.parametrize("rows", [4_000_000, 8_000_000, 14_000_000])
def test_running_out_of_memory_is_one_line(rows):
    with open("huge.mtx", "w") as file:
        file.write(f"%%MatrixMarket matrix coordinate real general\n{rows} {rows} 1\n1 1 1\n")
    assert_out_of_memory("huge.mtx")


def test_running_out_of_memory_in_a_set_up_is_one_line():
    assert_out_of_memory("convdiff3d:70", "--pc", "asm", "-sub_pc_type", "lu")
