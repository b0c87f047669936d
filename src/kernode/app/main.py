"""The ``kernode`` command. Imports no torch until a job starts, so ``--help`` is quick."""

import os
import re
import sys
from dataclasses import asdict
from difflib import get_close_matches
from importlib.resources import files
from pathlib import Path

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kernode import __version__
from kernode.app import run_folder, torchrun
from kernode.app.failures import explain, flush_output
from kernode.app.job import register, run_job
from kernode.app.overrides import plain_text, quote, with_brackets
from kernode.app.schema import PATH_KEYS, Config, flatten
from kernode.errors import InputError

_GROUPS = ("experiment", "model", "data", "loss", "trainer", "launcher")
_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}
_launch = hydra.main("pkg://kernode.conf", "config", version_base="1.3")(run_job)


def main() -> None:
    """Run the command line; a user's mistake prints one message and exits non-zero."""
    if sys.argv[1:] == ["--version"]:
        print(f"kernode {__version__}")
        return
    if sys.argv[1:] in (["--help"], ["-h"]):
        # Hydra would compose the whole config first, which takes a second.
        packaged = OmegaConf.create(
            files("kernode.conf").joinpath("config.yaml").read_text("utf-8")
        )
        print(OmegaConf.select(packaged, "hydra.help.template"))
        sys.exit()
    register()
    # Hydra then hands errors on to us instead of printing its own tracebacks.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        if torchrun.rank():
            torchrun.follow()
        else:
            sys.argv[1:] = _prepare(sys.argv[1:])
            _launch()
            torchrun.invite(None)
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}".rstrip(), file=sys.stderr)
        sys.exit(130)
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"kernode: {_explain(error)}")
    except Exception as error:
        if message := explain(error, "Then repeat the command."):
            sys.exit(f"kernode: {message}")
        raise
    finally:
        flush_output()
        torchrun.leave()


def _prepare(arguments: list[str]) -> list[str]:
    """Mend paths and lists that Hydra's grammar rejects, and point a resumed run at its folder."""
    sweep = not {"-m", "--multirun"}.isdisjoint(arguments)
    if sweep and torchrun.rank() is not None:
        raise InputError("torchrun shares one run, not a sweep. Drop -m, or use a launcher alone.")
    prepared = []
    for argument in arguments:
        key, _, text = argument.partition("=")
        if key in (*PATH_KEYS, "data.label", "resume") and text not in ("", "null"):
            text = plain_text(argument, sweep) or ""
            argument = f"{key}={quote(text)}" if text else argument
        if key == "resume" and text not in ("", "null") and not sweep:
            folder = Path(text).expanduser()
            run_folder.load_config(folder)
            prepared += [f"hydra.run.dir={quote(str(folder))}", "hydra.output_subdir=null"]
        elif key == "resume" and sweep:
            raise InputError(
                "resume takes one run. To finish a sweep, repeat its command with "
                "hydra.sweep.dir=SWEEP_FOLDER."
            )
        prepared.append(with_brackets(argument, sweep))
    return prepared


def _explain(error: Exception) -> str:
    """Reduce Hydra's report to the cause and a remedy."""
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override}. Write KEY=VALUE, and quote text with "
            """stray brackets or accents twice: 'data.inputs=["mass (g","é"]'."""
        )
    text = str(error).split("Config search path:")[0].strip()
    if missing := re.search(r"hydra/launcher/(joblib|submitit)", text):
        extra = _EXTRAS[missing[1]]
        return f'That launcher is not installed. In the checkout, run: pip install ".[{extra}]"'
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} {name!r}. Choose from: {', '.join(error.options)}."
    if unknown := re.search(r"Could not override '([^']+)'", text):
        keys = [*_GROUPS, *flatten(asdict(Config()))]
        nearest = get_close_matches(unknown[1], keys, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        return f"There is no key {unknown[1]}.{hint} `kernode --cfg job` lists them all."
    if "Ambiguous value for argument" in text:
        return f"{text.splitlines()[0]}. Write a list as KEY=[a,b], or add -m for a sweep."
    cause = str(error.__cause__ or "").partition("\n")[0].rstrip(".")
    if "incompatible value type" in cause or "ListConfig" in cause:
        cause = "This key takes a list, written [a,b]"
    return " ".join(f"{text}: {cause}.".split()) if cause else " ".join(text.split())
