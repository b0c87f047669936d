"""Measure kernode, beside its peers where they are installed (``pip install ".[peers]"``)."""

import argparse
import importlib
import pkgutil

import benchmarks


def main() -> None:
    suites = [
        module.name
        for module in pkgutil.iter_modules(benchmarks.__path__)
        if not module.name.startswith("_")
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=suites, help="all of them if left out")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see SUITE --help")
    arguments = parser.parse_args()
    for suite in [arguments.suite] if arguments.suite else suites:
        print(f"\n# {suite}\n", flush=True)
        importlib.import_module(f"benchmarks.{suite}").main(arguments.options)


if __name__ == "__main__":
    main()
