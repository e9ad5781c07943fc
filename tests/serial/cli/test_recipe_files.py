"""The command replays the recipe of a report, or of a file that a user has written."""

import json
from pathlib import Path

import pytest
from commands import fastgmres, model_residual, read_report, refusal

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_report_from_two_ranks_is_replayed_on_three():
    words = "--json", "first.json", "-pc_fastgmres_exclude", "ilu,block_ilu,jacobi,none,direct"
    assert fastgmres("solve", "stokes:16", *words, ranks=2).returncode == 0
    first = read_report("first.json")
    assert first["recipe"]["type"] == "schur" and len(first["trials"]) > 5
    Path("recipe.json").write_text(json.dumps(first["recipe"], indent=2))
    for file in ("recipe.json", "first.json"):
        words = "--pc", file, "--json", "r.json", "-o", "x.npy", "-pc_fastgmres_monitor"
        done = fastgmres("solve", "stokes:16", *words, ranks=3)
        assert done.returncode == 0 and not done.stderr, done
        assert done.stdout.count("auto solve 1: schur, ") == 1
        assert read_report("r.json")["recipe"] == first["recipe"]
        assert model_residual("stokes:16", "x.npy") <= 1e-6


def test_a_file_that_cannot_serve_is_refused_by_name():
    Path("r.json").write_text('{"type": "multilevel", "smoother": {"type": "ilu", "fill": 1}}')
    words = "solve", "oseen:8", "--pc"
    assert "r.json: recipe.smoother (ilu) has no parameter 'fill'" in refusal(
        fastgmres(*words, "r.json", ranks=2)
    )
    assert "none.json: No such file" in refusal(fastgmres(*words, "none.json", ranks=2))
    assert "--pc" in refusal(fastgmres(*words, "r.json", "--json", "r.json"))
