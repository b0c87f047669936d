"""A brief command for each experiment in ``conf``, with each model and trainer."""

from importlib.resources import files
from pathlib import Path

CLASSIFIER = Path(__file__).parents[1] / "fixtures/v1/classifier"
SYSTEM = Path(__file__).parents[1] / "fixtures/v2/system"
# What makes each choice brief. A new experiment, model or trainer must be entered here.
TRAINED = {
    "micro": "data.samples=8 trainer.grid_points=3",
    "meanfield": "data.samples=8 trainer.grid_points=3",
    "regress": "data=wave data.samples=30 model.extra_dims=0",
    "classify": "data=moons data.samples=30 model.extra_dims=0",
    "transport": "data.samples=12",
}
UNTRAINED = {
    "static_control": "",
    "hum": "",
    "dynamics": "data.path={system}/record.csv data.time=time data.inputs=torque data.targets=angle"
    " model.extra_dims=1 model.width=2 trainer.newton_steps=1 trainer.guesses=1 model.method=euler",
    "control": "data.path={system}/wishes.csv checkpoint={system} control.tolerance=10",
    "predict": "data=iris checkpoint={classifier}",
    "snapshots": "data=moons data.time=label model.steps=1 model.width=3 trainer.batch_size=8 "
    "trainer.matching_steps=2 trainer.refine_steps=1 coupling.rounds=1",
}
BRANCHES = (
    "model.pieces=2 trainer.adam_steps=1 trainer.sparsity=0.01 model.ridge=0.01 figures=false"
)
VARIANTS = {
    "regress with branches": f"experiment=regress data=iris data.targets=0 {BRANCHES}",
    "classify with branches": f"experiment=classify data=iris trainer.batch_size=60 {BRANCHES}",
}
MODELS = {
    "resnet": "model.steps=2",
    "neural_ode": "model.steps=2",
    "meanfield": "model.cells=6 model.steps=null model.scheme=upwind",
}
REFUSED = {("regress", "meanfield")}
TRAINERS = {
    "gradient": "trainer.adam_steps=1 trainer.lbfgs_steps=1",
    "mpc": "trainer.adam_steps=1 trainer.lbfgs_steps=0 model.pieces=2 trainer.disturbance=0.1",
    "paper": "trainer.observations=3 trainer.iterations=1",
    "surrogate": "trainer.budget=8",
}
# These suit one experiment, whose own command above runs them.
SPECIAL_TRAINERS = {"matching"}


def choices(group):
    found = (file.name for file in files("kernode.conf").joinpath(group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in found if name.endswith(".yaml"))


def names():
    """Name runs in which every two of experiment, model and trainer meet; all triples take long."""
    found = [*UNTRAINED, *VARIANTS]
    for row, experiment in enumerate(TRAINED):
        models = [model for model in MODELS if (experiment, model) not in REFUSED]
        for column, trainer in enumerate(TRAINERS):
            found.append(f"{experiment}-{models[(row + column) % len(models)]}-{trainer}")
    return found


def overrides(name):
    """Return the command of ``EXPERIMENT``, or of any ``EXPERIMENT-MODEL-TRAINER``."""
    if name in VARIANTS:
        line = VARIANTS[name]
    elif name in UNTRAINED:
        line = f"experiment={name} {UNTRAINED[name]}"
    else:
        experiment, model, trainer = name.split("-")
        # Figures are slow, so each experiment draws them in one run.
        line = (
            f"experiment={experiment} model={model} trainer={trainer} model.t_final=0.5 "
            f"model.pieces=1 figures={trainer == 'gradient'} "
            f"{TRAINED[experiment]} {MODELS[model]} {TRAINERS[trainer]}"
        )
    return [word.format(classifier=CLASSIFIER, system=SYSTEM) for word in line.split()]
