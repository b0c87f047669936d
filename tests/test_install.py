import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--quiet")


def call(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "checkout"
    for folder in ("src", "conf"):
        junk = shutil.ignore_patterns("__pycache__", "*.egg-info")
        shutil.copytree(ROOT / folder, copy / folder, ignore=junk)
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    return copy


def install_and_run(requirement, checkout, tmp_path):
    """Install into a new environment that borrows the dependencies, and run in an empty folder."""
    home, elsewhere = tmp_path / "environment", tmp_path / "elsewhere"
    venv.create(home)
    [packages] = home.glob("lib/*/site-packages")
    # Python does not follow the borrowed folder's own .pth files, so the checkout stays hidden.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    call(home / "bin/python", "-m", "pip", "install", "--ignore-installed", *OFFLINE, requirement)
    shutil.rmtree(checkout)
    elsewhere.mkdir()
    found = call(
        home / "bin/python", "-c", "import kernode; print(kernode.__file__)", cwd=elsewhere
    )
    assert Path(found.strip()).is_relative_to(packages)
    call(home / "bin/kernode", "trainer.iterations=5", "trainer.grid_points=6", cwd=elsewhere)
    [results] = elsewhere.glob("outputs/micro/*/results.json")
    return json.loads(results.read_text())


def test_the_wheel_is_whole_and_runs_anywhere(checkout, tmp_path):
    call(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, checkout)
    [wheel] = tmp_path.glob("kernode-*.whl")
    wanted = {"kernode/py.typed"}
    wanted |= {file.relative_to(ROOT / "src").as_posix() for file in ROOT.glob("src/**/*.py")}
    wanted |= {
        f"kernode/{file.relative_to(ROOT).as_posix()}" for file in ROOT.glob("conf/**/*.yaml")
    }
    assert wanted <= set(zipfile.ZipFile(wheel).namelist())
    assert install_and_run(wheel, checkout, tmp_path)["evaluations"] == 21


def test_a_git_url_installs(checkout, tmp_path):
    git = ("git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Add the source")):
        call(*git, *step)
    assert install_and_run(f"git+{checkout.as_uri()}", checkout, tmp_path)["evaluations"] == 21
