"""Whatever a release offered or stored still works. ``record.py`` wrote the fixtures."""

import inspect
import io
import json
from importlib.resources import files
from pathlib import Path
from zipfile import ZipFile

import pytest
import torch

from . import commands, interface, objects

RELEASES = sorted((Path(__file__).parents[1] / "fixtures/released").iterdir())


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


def each(name):
    """Parametrise a test by every entry of that file, in every release."""
    cases = [
        pytest.param(release, key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in read(release, name).items()
    ]
    return pytest.mark.parametrize(("release", "name", "recorded"), cases)


def interface_faults(name, recorded):
    owner, _, member = name.partition(":")
    thing = interface.find(owner)
    if member and member not in interface.attributes(thing) and not hasattr(thing, member):
        return ["it is gone"]
    thing = getattr(thing, member, None) if member else thing
    faults = [
        f"it is no {base}"
        for base in recorded.get("bases", ())
        if not issubclass(thing, interface.find(base))
    ]
    faults += [f"{key} is gone" for key in recorded.get("choices", ()) if key not in thing]
    if "unpacks_to" in recorded and list(thing._fields) != recorded["unpacks_to"]:
        faults.append(f"it unpacked to {recorded['unpacks_to']}")
    if "arguments" in recorded:
        faults += interface.breaches(recorded["arguments"], interface.arguments(thing))
    return faults


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_names_and_signatures_only_grow(release):
    faults = {name: interface_faults(name, was) for name, was in read(release, "interface").items()}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=2, *, d=3: 0, True),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
    ids=lambda value: str(inspect.signature(value)) if callable(value) else None,
)
def test_a_changed_signature_is_noticed(now, kept):
    assert (not interface.breaches(["a", "b=1", "*", "c=2"], interface.arguments(now))) == kept


def stored(release, name, part):
    with ZipFile(release / "objects.zip") as archive:
        content = io.BytesIO(archive.read(f"{name}/{part}.pt"))
    return torch.load(content, weights_only=part in ("outputs", "state_dict"))


def assert_repeats(release, name, thing):
    outputs = objects.flat(objects.CASES[name][1](thing))
    torch.testing.assert_close(outputs, stored(release, name, "outputs"), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("moment", ["fresh", "used"])
@each("attributes")
def test_a_pickle_opens_whole(release, name, recorded, moment):
    thing = stored(release, name, moment)
    assert_repeats(release, name, thing)
    assert [key for key in recorded if not hasattr(thing, key)] == []
    assert repr(thing)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, file.parent.name, id=f"{release.name}-{file.parent.name}")
        for release in RELEASES
        for file in map(Path, ZipFile(release / "objects.zip").namelist())
        if file.stem == "state_dict"
    ],
)
def test_a_state_dict_loads(release, name):
    module = objects.CASES[name][0](1.3)
    module.load_state_dict(stored(release, name, "state_dict"))
    assert_repeats(release, name, module)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_config_keys_and_choices_remain(release):
    config = read(release, "config")
    for choice in config["choices"]:
        assert files("kernode.conf").joinpath(f"{choice.replace('=', '/')}.yaml").is_file()
        if choice.startswith("experiment="):
            assert set(config["keys"]) - set(commands.config_keys(choice)) == set()


@each("results")
def test_a_command_keeps_its_result_keys(release, name, recorded, tmp_path):
    assert set(recorded) - set(commands.result_keys(name, tmp_path / "run")) == set()
