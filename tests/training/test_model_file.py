import pytest
import torch

import kernode as kn
from kernode.training import Predictor, save


def predictor(model=kn.ResNet, activation="tanh"):
    w, b = torch.randn(3, 3, 3).double(), torch.randn(3, 3).double()
    field = kn.VectorField(kn.PiecewiseControl(w, b, torch.linspace(0, 0.7, 4)), activation)
    parts = {"mean": torch.randn(2), "scale": torch.rand(2) + 1, "weight": torch.randn(3, 2)}
    return Predictor(model(field, 0.7), ["é", "=b"], ["kind"], ["p", "q"], **parts)


@pytest.mark.parametrize("model", [kn.ResNet, kn.NeuralODE])
def test_round_trip_is_exact(tmp_path, model):
    original, x = predictor(model), torch.randn(5, 2).double()
    save(original, tmp_path / "model.pt")
    loaded = kn.load(tmp_path)
    assert torch.equal(loaded(x), original(x))
    assert (loaded.inputs, loaded.classes) == (["é", "=b"], ["p", "q"])
    assert loaded(x.float()).dtype == torch.float32
    assert torch.load(tmp_path / "model.pt", weights_only=True)["format_version"] == 2


def test_a_loaded_model_can_be_trained_further(tmp_path):
    save(predictor(), tmp_path / "model.pt")
    model = kn.load(tmp_path).requires_grad_()
    model(torch.randn(5, 2)).sum().backward()
    assert [bool(parameter.grad.any()) for parameter in model.parameters()] == [True, True]


def test_a_custom_activation_must_come_from_the_caller(tmp_path):
    original, x = predictor(activation=torch.nn.PReLU(init=0.7).double()), torch.randn(5, 2)
    save(original, tmp_path / "model.pt")
    with pytest.raises(kn.InputError, match="PReLU"):
        kn.load(tmp_path)
    assert torch.equal(kn.load(tmp_path, activation=torch.nn.PReLU())(x), original(x))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.unlink(), "does not exist"),
        (lambda file: file.write_bytes(file.read_bytes()[:500]), "damaged"),
        (lambda file: torch.save(torch.nn.Linear(1, 1), file), "damaged"),
        (lambda file: torch.save({"w": 1}, file), "is no kernode.model file"),
        (lambda file: torch.save({**torch.load(file), "format_version": 99}, file), "Upgrade"),
        (lambda file: torch.save({**torch.load(file), "settings": None}, file), "damaged"),
    ],
)
def test_bad_files_are_named(tmp_path, spoil, message):
    save(predictor(), tmp_path / "model.pt")
    spoil(tmp_path / "model.pt")
    with pytest.raises(kn.KernodeError, match=message):
        kn.load(tmp_path / "model.pt")
