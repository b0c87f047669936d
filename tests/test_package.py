import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import kernode

SOURCE = Path(kernode.__file__).parent
MAY_IMPORT = {
    "kernels": set(),
    "dynamics": {"kernels"},
    "surrogate": set(),
    "data": set(),
    "meanfield": {"dynamics", "kernels"},
    "losses": {"meanfield", "dynamics"},
    "controllability": {"dynamics", "meanfield", "losses"},
    "systems": {"dynamics", "controllability", "training", "data"},
    "training": {"dynamics", "meanfield", "losses", "surrogate"},
    "populations": {"dynamics", "losses", "training"},
}
APP_ONLY = {"hydra", "omegaconf", "tensorboard", "matplotlib"}
PROBE = """
import json, logging, os, sys, warnings
import numpy, torch

def settings():
    return [
        torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
        torch.get_rng_state().tolist(), numpy.geterr(), logging.getLogger().handlers[:],
    ]

before = settings()
import kernode
for name in dir(kernode):
    getattr(kernode, name)
print(json.dumps([settings() == before, sorted({name.split(".")[0] for name in sys.modules})]))
"""


def imported_by(package):
    for file in (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                whole = node.module == "kernode"
                yield from (f"kernode.{n.name}" if whole else node.module for n in node.names)


def python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    names = [name.split(".") for name in imported_by(package)]
    ours = {parts[1] for parts in names if parts[0] == "kernode" and len(parts) > 1}
    assert ours <= MAY_IMPORT[package] | {
        package,
        "errors",
        "files",
        "limits",
        "numerics",
        "version",
    }
    assert APP_ONLY.isdisjoint(part for parts in names for part in parts)


@pytest.mark.parametrize("package", sorted({*MAY_IMPORT, "app"} - {"kernels"}))
def test_kernels_have_one_door(package):
    for name in imported_by(package):
        assert not name.startswith(("kernode.kernels.", "numba", "llvmlite"))


def test_one_file_reads_torch_internals():
    files = [file.name for file in SOURCE.rglob("*.py") if "torch._C" in file.read_text("utf-8")]
    assert files == ["numerics.py"]


def test_importing_loads_no_app_library_and_changes_no_setting():
    unchanged, modules = json.loads(python("-c", PROBE).stdout)
    assert unchanged
    assert APP_ONLY.isdisjoint(modules)


def test_help_does_not_wait_for_torch():
    done = python("-X", "importtime", "-m", "kernode", "--help")
    assert "Experiments" in done.stdout
    assert " torch\n" not in done.stderr
