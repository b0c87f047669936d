from dataclasses import replace

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge

import kernode as kn
from kernode.training import GradientTrainer, ParticleFlow
from kernode.training.branches import Branches, BranchSpace
from kernode.training.tuning import Search, with_folds

X = torch.randn(60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = (X[:, :1] * X[:, 1:]).sin()
MEMBERS = torch.nn.functional.one_hot(torch.arange(60) % 3).double()


def problem(targets=Y, ell="squared", activation="tanh", steps=4):
    space = BranchSpace(dim=8, pieces=2, t_final=1.5, inputs=2, branches=2)
    return Branches(space, steps, activation, X, targets, ell, ridge=0.01)


@pytest.mark.parametrize("activation", ["tanh", "relu", "gcu"])
def test_one_resnet_gives_the_mean_of_the_branches_ridge_regressions(activation):
    branches = problem(activation=activation)
    x = branches.start(0)
    resnet = ParticleFlow(activation, 4, backend="torch").model(branches.space, x)
    whole = branches.readout(x).apply(resnet(torch.nn.functional.pad(X, (0, 6))))
    each = [Ridge(0.01 * len(X)).fit(z, Y[:, 0]).predict(z) for z in branches.states(x).numpy()]
    torch.testing.assert_close(whole[:, 0], torch.tensor(sum(each) / 2))
    w = resnet.field.control.w
    assert float(branches.magnitude(x)) == pytest.approx(float(w.abs().sum()) * 0.75 / 2)


@pytest.mark.parametrize(("targets", "ell"), [(Y, "squared"), (Y, "absolute"), (MEMBERS, None)])
def test_gradients_are_exact_and_blind_to_held_out_rows(targets, ell):
    folds = with_folds(problem(targets, ell), 0.5, seed=0)
    x = folds.start(0)[None].requires_grad_()
    with torch.enable_grad():
        assert torch.autograd.gradcheck(folds, x, fast_mode=True)
    same = replace(folds, used=folds.used[:1].expand(2, -1))
    spoilt = replace(same, targets=torch.where(same.used[0, :, None] > 0, targets, targets.flip(0)))
    torch.testing.assert_close(spoilt(x), same(x))


def test_folds_hold_out_each_row_once_and_score_it_as_scikit_learn_does():
    folds = with_folds(replace(problem(MEMBERS, None), ridge=1e-12), 0.2, seed=0)
    assert sorted((1 - folds.used).sum(0).tolist()) == [0] * 3 + [1] * 57
    x, kept = folds.start(0), folds.used[0] > 0
    state = folds.states(x)[0]
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(state[kept], MEMBERS.argmax(1)[kept])
    found = folds.held_out(x)[0][: int((~kept).sum())].softmax(1)
    torch.testing.assert_close(found, torch.tensor(peer.predict_proba(state[~kept])))


def test_the_search_penalises_noise_more_than_signal_and_keeps_to_its_terms():
    def search(targets, **given):
        folds = with_folds(problem(targets, steps=2), 0.5, seed=0)
        return Search(folds, GradientTrainer(20, 0), given, seed=0, budget=100, most_steps=20)

    noise, signal = search(X[:, :1].flip(0)), search(X[:, :1].tanh(), adam_steps=20, ridge=1e-3)
    assert noise.best().setting.sparsity > 10 * signal.best().setting.sparsity
    assert sum(setting.adam_steps for setting in noise.trials) <= 100
    assert {setting[1:] for setting in signal.trials} == {(1e-3, 20)}


def test_unequal_branches_are_refused():
    with pytest.raises(kn.InputError, match="multiple of branches"):
        BranchSpace(dim=7, inputs=2, branches=2)
