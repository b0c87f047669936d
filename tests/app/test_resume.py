import signal
import time

import pytest
import torch

from kernode.app import run_folder
from kernode.app.checkpoint import Checkpoint

TASK = ("experiment=transport", "figures=false", "data.samples=30", "model.pieces=2")
TASK += ("model.steps=4",)
TRAINERS = {
    "paper": ("trainer=paper", "trainer.iterations=20"),
    "surrogate": ("trainer=surrogate", "trainer.budget=24"),
    "gradient": ("trainer.adam_steps=20", "trainer.lbfgs_steps=5", "trainer.batch_size=10"),
    "mpc": ("trainer=mpc", "trainer.adam_steps=5", "trainer.lbfgs_steps=0"),
    "matching": (
        "model.field=mlp",
        "model.width=4",
        "trainer.matching_steps=80",
        "trainer.batch_size=8",
    ),
    "density": (
        "model=meanfield",
        "model.cells=24",
        "model.steps=null",
        "trainer.adam_steps=8",
        "trainer.lbfgs_steps=0",
    ),
}


def assert_same_run(resumed, unbroken):
    assert {**resumed.results, "seconds": 0} == {**unbroken.results, "seconds": 0}
    for tag in {value.tag for _, value in unbroken.summaries() if value.tag.startswith("train/")}:
        steps = [step for step, _ in resumed.curve(tag)]
        assert steps == sorted(set(steps))
        assert resumed.curve(tag) == unbroken.curve(tag)


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def interrupted(kernode, monkeypatch):
    """Start a run in the folder `cut`, and press Ctrl-C at its third report."""

    def run(*overrides):
        record = Checkpoint.record

        def record_until_third(self, *report):
            record(self, *report)
            if len(self.history) == 3:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(SystemExit) as caught:
            patch.setattr(Checkpoint, "record", record_until_third)
            kernode(*overrides, "hydra.run.dir=cut")
        assert caught.value.code == 130

    return run


@pytest.mark.parametrize("trainer", TRAINERS)
def test_an_interrupted_run_ends_as_the_unbroken_one(kernode, interrupted, capsys, trainer):
    interrupted(*TASK, *TRAINERS[trainer])
    assert "kernode resume=" in capsys.readouterr().err
    resumed = kernode("resume=cut")
    assert "Resuming after step" in resumed.log
    assert_same_run(resumed, kernode(*TASK, *TRAINERS[trainer]))


@pytest.mark.parametrize(
    ("how", "trainer"),
    [
        (signal.SIGKILL, "trainer.adam_steps=300 trainer.lbfgs_steps=10"),
        (signal.SIGKILL, "trainer=surrogate trainer.budget=50"),
        (signal.SIGINT, "trainer=mpc trainer.adam_steps=150 trainer.lbfgs_steps=0"),
    ],
)
def test_a_real_process_can_be_stopped(kernode, spawn, tmp_path, how, trainer):
    command = (*TASK, *trainer.split(), "save_seconds=0")
    process = spawn(*command, "hydra.run.dir=cut")
    wait_for((tmp_path / "cut/checkpoint.pt").exists, process)
    process.send_signal(how)
    _, errors = process.communicate()
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert "Traceback" not in errors
    assert not (tmp_path / "cut/results.json").exists()
    assert_same_run(kernode("resume=cut"), kernode(*command))


def test_a_run_keeps_its_config_and_its_data(interrupted, refused, tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("x,y\n" + "".join(f"{n},{n * n}\n" for n in range(20)))
    interrupted("experiment=regress", "data.path=t.csv", "data.targets=[y]")
    before = (tmp_path / "cut/checkpoint.pt").read_bytes()
    assert "seed=0, not 1" in refused("resume=cut", "seed=1")
    table.write_text(table.read_text().replace("361", "360"))
    assert "data has changed" in refused("resume=cut")
    assert (tmp_path / "cut/checkpoint.pt").read_bytes() == before


def test_a_finished_run_is_neither_repeated_nor_overwritten(kernode, refused):
    run = kernode(*TASK, *TRAINERS["paper"], "hydra.run.dir=done")
    before = run.results, run.curve("train/surrogate_loss")
    assert "already holds a run" in refused(*TASK, "hydra.run.dir=done")
    assert "already finished" in kernode("resume=done").log
    assert (run.results, run.curve("train/surrogate_loss")) == before


def test_a_folder_in_use_is_refused(refused, tmp_path):
    (tmp_path / "busy").mkdir()
    with run_folder.claim(tmp_path / "busy"):
        assert "Another run" in refused("hydra.run.dir=busy")


def test_runs_of_the_same_second_get_their_own_folders(spawn, tmp_path):
    # Each fails before it loads torch, but only once it has a folder.
    processes = [spawn("seed=-1") for _ in range(3)]
    for process in processes:
        assert (
            process.communicate()[1] == "kernode: seed=-1 is not possible. It must be 0 or more.\n"
        )
        assert process.returncode == 1
    assert len(list(tmp_path.glob("outputs/micro/*/error.txt"))) == 3


def test_a_damaged_checkpoint_is_named(interrupted, refused, tmp_path):
    interrupted(*TASK)
    file = tmp_path / "cut/checkpoint.pt"
    assert torch.load(file, weights_only=True)["format_version"] == 1
    file.write_bytes(file.read_bytes()[:200])
    assert "checkpoint.pt is damaged" in refused("resume=cut")
