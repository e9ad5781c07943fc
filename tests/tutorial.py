"""Follows a section of docs/tutorial.md as a reader would."""

import re

from commands import ROOT, run

_, *_PARTS = re.split(r"^## (.*)\n", (ROOT / "docs/tutorial.md").read_text(), flags=re.M)
SECTIONS = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))


def follow(title, folder):
    """Each line that the section shows must be printed, in its order."""
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", SECTIONS[title], re.M | re.S))
    if program := blocks.get("python"):
        (folder / program.split()[1]).write_text(program)
    done = run(["bash", "-e", "-c", blocks["sh"]], cwd=folder, env={"CHECKOUT": str(ROOT)})
    assert done.returncode == 0, done
    printed = iter(done.stdout.splitlines())
    for line in blocks["text"].splitlines():
        pattern = ".*".join(map(re.escape, line.strip().split("...")))
        assert any(re.fullmatch(pattern, other.strip()) for other in printed), (line, done.stdout)
