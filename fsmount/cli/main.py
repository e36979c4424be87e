"""What `.venv/bin/strewfs` calls in a clone that was updated and not installed again."""

import runpy


def main() -> None:
    runpy.run_module("strewfs", run_name="__main__")
