"""Record what the installed kernode releases. Add a folder for a release; never rewrite one.

With that release's Python, from the root of this checkout:

    python -m tests.released.record RELEASE_CHECKOUT tests/fixtures/released/COMMIT
"""

import io
import json
import sys
import tempfile
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import torch

from . import commands, interface, objects


def saved(thing):
    stream = io.BytesIO()
    torch.save(thing, stream)
    return stream.getvalue()


def write_json(file, entries):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_objects(file):
    attributes = {}
    with ZipFile(file, "w", ZIP_DEFLATED) as archive:
        for name, (build, use) in objects.CASES.items():
            thing = build(1.0)
            archive.writestr(f"{name}/fresh.pt", saved(thing))
            archive.writestr(f"{name}/outputs.pt", saved(objects.flat(use(thing))))
            archive.writestr(f"{name}/used.pt", saved(thing))
            if isinstance(thing, torch.nn.Module):
                archive.writestr(f"{name}/state_dict.pt", saved(thing.state_dict()))
            held = {*getattr(thing, "__dict__", ()), *getattr(thing, "_modules", ())}
            attributes[name] = sorted(key for key in held if not key.startswith("_"))
    return attributes


def record(checkout, folder):
    folder.mkdir(parents=True)
    names = interface.listed_names((checkout / "docs/api.md").read_text())
    write_json(folder / "interface.json", interface.describe(names))
    write_json(folder / "attributes.json", record_objects(folder / "objects.zip"))
    conf = checkout / "conf"
    choices = sorted(f"{file.parent.name}={file.stem}" for file in conf.glob("*/*.yaml"))
    write_json(folder / "config.json", {"choices": choices, "keys": commands.config_keys()})
    with tempfile.TemporaryDirectory() as runs:
        results = {
            command: commands.result_keys(command, f"{runs}/{index}")
            for index, command in enumerate(commands.COMMANDS)
        }
    write_json(folder / "results.json", results)


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
