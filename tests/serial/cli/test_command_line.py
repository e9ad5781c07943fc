"""Parsing, help and the launcher check: all that happens before PETSc starts."""

import os
import sys

import pytest
from commands import command, fastgmres, refusal, run

from fastgmres_mpi.cli import launcher, main
from fastgmres_mpi.errors import InputError


@pytest.mark.parametrize(
    ("line", "petsc"),
    [
        ("A -help -ksp_view", "-help -ksp_view"),
        ("-ksp_max_it 3 A -history h -options_left", "-ksp_max_it 3 -history h -options_left"),
        ("A -pc_type ilu --quiet -q", "-pc_type ilu -q"),
        ("-ksp_monitor --rtol 1e-3 A", "-ksp_monitor"),
        ("A -shift -1e-3 -low -inf", "-shift -1e-3 -low -inf"),
        ("-ksp_monitor -- A", "-ksp_monitor"),
    ],
)
def test_petsc_options_pass_through_untouched(line, petsc):
    args = main.parse(["solve", *line.split()])
    assert (args.matrix, args.pc, args.petsc_options) == ("A", "auto", petsc.split())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("slove A", "slove"),
        ("solve", "MATRIX"),
        ("solve -ksp_monitor A", "its value"),
        ("solve A B", "B"),
        ("solve A --rto 1e-3", "did you mean --rtol"),
        ("solve A --time_limit=3", "did you mean --time-limit"),
        ("solve A --ksp_monitor", "one dash"),
        ("solve A -rtol 1e-3", "two dashes"),
        ("solve A -ksp_rtol=1e-3", "-ksp_rtol 1e-3"),
        ("solve A --rtol tight", "--rtol: 'tight' is not a number"),
        ("solve A --rtol nan", "--rtol"),
        ("solve A --rtol 1", "--rtol"),
        ("solve A --time-limit -1", "--time-limit"),
        ("solve A --out=", "--out"),
        ("doctor -ksp_monitor", "-ksp_monitor"),
    ],
)
def test_mistakes_are_named(line, cause):
    with pytest.raises(InputError, match=cause):
        main.parse(line.split())


def test_a_mistake_is_told_once_on_many_ranks():
    assert "--rtoll" in refusal(fastgmres("solve", "A", "--rtoll", "1", ranks=3))


def test_every_help_has_an_example_and_loads_no_mpi():
    script = """if True:
        import contextlib, io, sys
        from fastgmres_mpi.cli import main
        for words in [[], *([name] for name in main._parsers()[1])]:
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
                main.main([*words, "--help"])
            assert " ".join(["fastgmres", *words]) in out.getvalue().split("example:")[1], words
        assert not {"mpi4py", "petsc4py", "numpy"} & set(sys.modules)
    """
    done = run([sys.executable, "-c", script])
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("given", "expected"), [({}, "1"), ({"OMP_NUM_THREADS": "4"}, None), ({"X": "4"}, "1")]
)
def test_one_blas_thread_unless_the_user_chose(given, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(given))
    main.main(["solve"])
    assert os.environ.get("OPENBLAS_NUM_THREADS") == expected
    assert given.items() <= os.environ.items()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("SLURM_NTASKS=4 SLURM_PROCID=0", None),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", None),
        ("SLURM_STEP_NUM_TASKS=many", None),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=3", ("srun", 4, 3)),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4 PMI_RANK=1", ("srun", 4, 1)),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=1 MPI_LOCALNRANKS=1", ("MPICH's mpiexec", 1, 0)),
        ("SLURM_STEP_NUM_TASKS=4 OMPI_COMM_WORLD_SIZE=1", ("Open MPI's mpiexec", 1, 0)),
    ],
)
def test_the_innermost_launcher_counts(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    assert launcher.find() == (expected and launcher.Launch(*expected))


def test_tasks_that_mpi_cannot_join_are_refused(tmp_path):
    solve = command("solve", "oseen:5", "--out", tmp_path / "x.npy")
    message = refusal(run(solve, env={"SLURM_STEP_NUM_TASKS": "4"}))
    assert "srun --mpi=pmi" in message and "mpiexec" in message and "-n 4" in message
    assert not list(tmp_path.iterdir())
