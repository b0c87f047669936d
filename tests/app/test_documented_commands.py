import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [page for page in sorted(DOCS.glob("*.md")) if "```console" in page.read_text("utf-8")]
# The defaults have their own tests; these only keep the examples short.
QUICK = ["figures=false", "trainer.adam_steps=2", "trainer.lbfgs_steps=0"]
QUICK += ["trainer.matching_steps=2"]


def write_example_files(text):
    random = np.random.default_rng(0)
    rows = [f"{w},{b},{3 * w + b},{'ab'[int(w > b)]}" for w, b in random.random((30, 2))]
    Path("birds.csv").write_text("\n".join(["wing,beak,mass,species", *rows]))
    cells = [f"{day},{day + x}" for day in (0, 3, 4) for x in random.random(20)]
    Path("cells.csv").write_text("\n".join(["day,size", *cells]))
    for name, count in (("before.csv", 20), ("after.csv", 25)):
        np.savetxt(name, random.normal(size=count))
    for name, content in re.findall(r"Save this as `(.*?)`:\s+```\w+\n(.*?)```", text, re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_of_a_page_run_in_order(page, kernode):
    text = page.read_text("utf-8")
    write_example_files(text)
    for line in "".join(re.findall(r"```console\n(.*?)```", text, re.S)).splitlines():
        program, *arguments = shlex.split(line)
        flags = [word for word in arguments if word.startswith("-")]
        overrides = [word for word in arguments if word not in flags]
        assert program == "kernode"
        assert any(kernode(*flags, *overrides, *QUICK).folder.rglob("results.json"))
    for name in ("own", "nets"):
        sys.modules.pop(name, None)
