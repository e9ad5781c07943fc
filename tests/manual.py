"""Takes the examples from the manual, and follows a section of its tutorial as a reader would."""

import re
import tarfile

import numpy as np
import scipy.io
import scipy.sparse as sp
from commands import ROOT, run
from io_samples import petsc_bytes

_, *_PARTS = re.split(r"^## (.*)\n", (ROOT / "docs/tutorial.md").read_text(), flags=re.M)
SECTIONS = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))


def examples(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert found, f"{page} has no example in {language}"
    return found


def follow(title, folder):
    """Each line that the section shows must be printed, in its order."""
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", SECTIONS[title], re.M | re.S))
    for program in examples("docs/tutorial.md", "python"):
        (folder / program.split()[1]).write_text(program)
    done = run(["bash", "-e", "-c", blocks["sh"]], cwd=folder, env={"CHECKOUT": str(ROOT)})
    assert done.returncode == 0, done
    printed = iter(done.stdout.splitlines())
    for line in blocks["text"].splitlines():
        pattern = ".*".join(map(re.escape, line.strip().split("...")))
        assert any(re.fullmatch(pattern, other.strip()) for other in printed), (line, done.stdout)


def write_system(folder):
    """Write one system under each name that the manual's commands read. Returns A and b."""
    line = sp.diags([-1.1, 2.0, -0.9], [-1, 0, 1], shape=(30, 30))
    A = sp.kronsum(line, line, format="csc")
    b = np.linspace(1, 2, A.shape[0])
    scipy.io.mmwrite(folder / "A.mtx", A)
    scipy.io.hb_write(folder / "A.rua", A)
    scipy.io.savemat(folder / "system.mat", {"A": A, "f": b, "g": 2 * b}, oned_as="column")
    (folder / "A.petsc").write_bytes(petsc_bytes(A))
    np.save(folder / "b.npy", b)
    with tarfile.open(folder / "cavity05.tar.gz", "w:gz") as archive:
        archive.add(folder / "A.mtx", "cavity05/cavity05.mtx")
    return A, b
