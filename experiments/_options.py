"""The command line that every experiment shares."""

import argparse
from pathlib import Path


def options(description: str | None) -> argparse.Namespace:
    """`quick` asks for a reduced study; `output` is an existing folder for figures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small version that takes seconds")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
    parsed = parser.parse_args()
    parsed.output.mkdir(parents=True, exist_ok=True)
    return parsed
