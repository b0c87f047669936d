import re
from dataclasses import asdict, fields, is_dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from kernode.app import catalogue
from kernode.app.main import register
from kernode.app.schema import Config, OwnKeys, flatten
from kernode.app.validation import keys_in_use, validate

CHOICES = sorted(
    f"{group.name}={file.name.removesuffix('.yaml')}"
    for group in files("kernode.conf").iterdir()
    if group.is_dir()
    for file in group.iterdir()
    if file.name.endswith(".yaml")
)


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_and_takes_effect(choice):
    register()
    with initialize_config_module("kernode.conf", version_base="1.3"):
        composed = compose("config", [choice], return_hydra_config=True)
    group, name = choice.split("=")
    if group == "launcher":
        assert name.split("_")[-1] in composed.hydra.launcher._target_.lower()
        return
    config = OmegaConf.to_object(
        OmegaConf.merge(Config, {key: composed[key] for key in composed if key != "hydra"})
    )
    validate(config)
    found = {"experiment": config.task, "data": config.data.builtin or "file"}
    assert (found.get(group) or getattr(config, group).name) == name
    assert keys_in_use(config) <= set(flatten(asdict(config)))


def test_the_reference_lists_every_key():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text(encoding="utf-8")
    assert set(flatten(asdict(Config()))) - set(re.findall(r"`([\w.]+)`", page)) == set()


def test_every_key_of_a_yaml_file_has_a_type():
    """A misspelt key in a packaged file would otherwise become a key of its own."""
    for group in ("experiment", "trainer"):
        for name in catalogue.choices(group):
            catalogue.module(group, name)
    declared = set().union(*(own.names() for own in OwnKeys.__subclasses__()))
    sections = {"": Config(), **{f"{k}.": v for k, v in vars(Config()).items() if is_dataclass(v)}}
    untyped = {p + f.name for p, part in sections.items() for f in fields(part) if f.type is Any}
    assert untyped - declared == {"auto", "trainer.auto", "model.field_args"}


def test_every_default_is_a_key_with_a_possible_value():
    for group in ("experiment", "trainer"):
        for file in catalogue.choices(group).values():
            for conditions, values in file.get("auto", {}).items():
                config = Config()
                for name in re.findall(r"([\w.]+)!?=", conditions):
                    config.get(name)
                for name, value in values.items():
                    assert config.get(name) in (None, "auto")
                    config.put(name, value)
                validate(config)


def test_task_and_null_choose_the_defaults_of_the_task(kernode):
    brief = ("figures=false", "trainer.iterations=1", "model.ridge=null")
    settings = kernode("task=classify", "data=moons", *brief).results["settings"]
    assert (settings["loss.name"], settings["model.ridge"]) == ("cross_entropy", 1e-2)


def test_help_explains_every_experiment(kernode, capsys):
    with pytest.raises(SystemExit) as caught:
        kernode("--help")
    assert not caught.value.code
    text = capsys.readouterr().out
    assert all(
        re.search(rf"^ +{task}  +\w+ \w+", text, re.MULTILINE)
        for task in catalogue.choices("experiment")
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("experimnt=micro", "Did you mean experiment"),
        ("experiment=micr", "no experiment 'micr'. Choose from: classify"),
        ("model.step=3", "Did you mean model.steps"),
        ("+model.height=3", "model.height"),
        ("model.steps=many", "model.steps=many.*Integer"),
        ("trainer.budget=many", "trainer.budget.*Integer"),
        ("trainer.learning_rate=nan", "finite"),
        ("trainer.inner=paper", "Choose from: gradient, surrogate"),
        ("experiment=static_control static.alpha=-1", "0 or more"),
        ("auto.always=1", "Set the key itself"),
        ("model.steps=0", "above 0"),
        ("model.t_final=nan", "finite"),
        ("model.t_final=${absent}", "model.t_final.*absent"),
        ("model.w_bounds=[1,0]", "lower <= upper"),
        ("data.test_fraction=1", "below 1"),
        ("data.targets={a:1}", "takes a list"),
        ("data.inputs=[mass(g]", "Cannot read the override"),
        ("seed=1,2", "add -m"),
        ("device=tpu", "Choose auto, cpu"),
        ("model.activation=swish", "Choose from: identity"),
        ("model.activation=absent.function", "Cannot load model.activation"),
        ("experiment=meanfield model.scheme=lax", "Choose from: upwind"),
        ("experiment=meanfield model.steps=2", r"CFL.*steps=\d+"),
        ("experiment=regress", "needs a table"),
        ("experiment=regress data.path=absent.csv", "no file"),
        ("experiment=regress data=diabetes data.targets=[bnni]", "bmi"),
        ("experiment=regress data=wave model=meanfield", "cannot regress"),
        ("experiment=regress data=wave loss=w2", "loss for regress"),
        ("experiment=transport data.source=a.csv", "both data.source and data.target"),
        ("experiment=transport trainer.start=[1]", "trainer.start has 1"),
        ("experiment=predict", "Set checkpoint"),
        ("resume=absent", "nothing to resume"),
        ("model.activation=identity model.w_bounds=[2000,3000]", "diverged"),
        pytest.param(
            "device=cuda",
            "0 CUDA devices",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="needs no CUDA"),
        ),
    ],
)
def test_a_mistake_gets_one_message(refused, capsys, tmp_path, overrides, message):
    assert re.search(message, refused(*overrides.split()))
    assert capsys.readouterr().err == ""
    assert not list(tmp_path.glob("*/results.json"))


def test_a_key_without_effect_is_pointed_out(kernode):
    run = kernode("figures=false", "trainer.iterations=1", "trainer.adam_steps=5")
    assert "trainer.adam_steps has no effect" in run.log
    assert "trainer.iterations has no effect" not in run.log
