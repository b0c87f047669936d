import numpy as np
import pytest
import torch

import kernode as kn
from kernode.app.checkpoint import Checkpoint

WAVE = ("experiment=regress", "data=wave", "figures=false", "model.backend=torch")


def test_the_results_hold_the_saved_layer_and_a_resumed_run_ends_alike(kernode, monkeypatch):
    command = (*WAVE, "trainer.adam_steps=8", "save_seconds=0")
    whole = kernode(*command)
    w, model = torch.tensor(whole.results["w"], dtype=torch.float64), kn.load(whole.folder)
    assert torch.equal(w, model.flow.field.control.w)
    assert w.shape == (4, 65, 65)
    assert not w[:, 0].any()
    assert whole.results["test_rmse"] < whole.results["least_squares_test_rmse"] / 2
    record = Checkpoint.record

    def record_until_third(self, *report):
        record(self, *report)
        if len(self.history) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "record", record_until_third)
        kernode(*command, "hydra.run.dir=cut")
    assert {**kernode("resume=cut").results, "seconds": 0} == {**whole.results, "seconds": 0}


@pytest.mark.parametrize("setting", ["model.branches=0", "model.extra_dims=2"])
def test_one_full_w_can_be_asked_for(kernode, setting):
    run = kernode(*WAVE, setting, "trainer.adam_steps=1", "trainer.lbfgs_steps=0")
    assert np.shape(run.results["w"]) == (4, 3, 3)
    assert np.all(run.results["w"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("model.branches=2 model.activation=sigmoid", "cannot go with model.activation=sigmoid"),
        ("model.branches=2 model.extra_dims=3", "multiple of"),
        ("model.branches=0 trainer.sparsity=1", "needs branches"),
    ],
)
def test_what_branches_cannot_do_is_refused(refused, settings, message):
    assert message in refused(*WAVE, *settings.split())


def test_more_features_than_the_limit_keep_what_a_line_uses(kernode, tmp_path):
    x = np.random.default_rng(0).normal(size=(100, 12))
    np.savetxt(tmp_path / "t.csv", np.c_[x, x.sum(1)], delimiter=",")
    table = ("experiment=regress", "data.path=t.csv", "data.targets=12", "figures=false")
    run = kernode(*table, "model.max_dims=3", "trainer.adam_steps=1", "model.backend=torch")
    assert np.shape(run.results["b"]) == (4, 3 + 32)
    assert run.results["test_rmse"] < 0.1
