"""Train a continuous normalising flow on the two moons by likelihood, and draw it.

Run ``python examples/moons_flow.py [PICTURE.png]``.
"""

import argparse

import torch
from matplotlib.figure import Figure
from sklearn.datasets import make_moons
from torch import Tensor

import kernode as kn


def moons(count: int, seed: int) -> Tensor:
    points = torch.tensor(make_moons(count, noise=0.05, random_state=seed)[0], dtype=torch.float32)
    return (points - torch.tensor([0.5, 0.25])) / torch.tensor([0.87, 0.5])


def train(field: kn.MLPField, base: torch.distributions.Distribution, steps: int) -> None:
    # The flow is solved from the data to the base, where a loose tolerance is enough to learn.
    model, data = kn.NeuralODE(field, rtol=1e-3, atol=1e-3), moons(20_000, seed=0)
    optimiser = torch.optim.Adam(field.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-2, total_steps=steps)
    for step in range(steps):
        loss = -model.log_prob(data[torch.randint(len(data), (256,))], base).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(field.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step}: {loss.item():.3f} nats")


@torch.no_grad()
def draw(model: kn.NeuralODE, base: torch.distributions.Distribution, path: str) -> None:
    fresh, line = moons(2000, seed=1), torch.linspace(-2.5, 2.5, 120)
    score = -model.log_prob(fresh, base).mean()
    print(f"fresh rows: {score:.3f} nats")
    density = model.log_prob(torch.cartesian_prod(line, line), base).exp().view(120, 120)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    data, learned, drawn = figure.subplots(1, 3, sharex=True, sharey=True)
    data.scatter(*fresh.T, s=2)
    figure.colorbar(learned.pcolormesh(line, line, density.T, cmap="Blues"), ax=learned)
    drawn.scatter(*model(base.sample((2000, 2))).T, s=2, color="tab:orange")
    titles = "Fresh data", f"Learned density: {score:.2f} nats", "Samples of the flow"
    for axes, title in zip((data, learned, drawn), titles, strict=True):
        axes.set(title=title, xlim=(-2.5, 2.5), ylim=(-2.5, 2.5), xlabel="x₁", aspect="equal")
    data.set_ylabel("x₂")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="moons_flow.png")
    parser.add_argument("--steps", type=int, default=600)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    field = kn.MLPField(2, width=48, depth=2, time_dependent=True)
    base = torch.distributions.Normal(0.0, 1.0)
    train(field, base, arguments.steps)
    draw(kn.NeuralODE(field, rtol=1e-5, atol=1e-5), base, arguments.picture)
