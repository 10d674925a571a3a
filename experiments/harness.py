"""What the scripts share: a quick mode, resumable cases, outside data and result files."""

import argparse
import json
import os
import platform
import re
import resource
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent


class Run:
    """One run of a script. ``--quick`` reads and writes nothing; ``--fresh`` forgets old cases.

    Args:
        name: The name of its table and figure in ``results``.
        description: What ``--help`` prints.
    """

    def __init__(self, name: str, description: str | None = None) -> None:
        self._command = f"python -m {sys.modules['__main__'].__spec__.name}"
        parser = argparse.ArgumentParser(prog=self._command, description=description)
        parser.add_argument("--quick", action="store_true", help="tiny sizes; writes nothing")
        parser.add_argument("--fresh", action="store_true", help="compute finished cases again")
        arguments = parser.parse_args()
        self.name: str = name
        self.quick: bool = arguments.quick
        self._fresh: bool = arguments.fresh
        self._done: dict[str, Any] = {}

    def case(self, key: str, compute: Callable[[], Any], *, group: str | None = None) -> Any:
        """The JSON result of ``compute()``, kept on disk. Scripts share cases through ``group``."""
        path = HERE / ".cache" / (group or self.name) / (re.sub(r"[^\w.=-]+", "_", key) + ".json")
        if str(path) not in self._done:
            if path.exists() and not (self.quick or self._fresh):
                text = path.read_text()
            else:
                text = json.dumps(compute(), default=lambda array: array.tolist())
                print(f"{key}: {text[:160]}", file=sys.stderr, flush=True)
                if not self.quick:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.with_suffix(".tmp").write_text(text)
                    path.with_suffix(".tmp").replace(path)
            self._done[str(path)] = json.loads(text)
        return self._done[str(path)]

    def write(self, *blocks: str, timed: bool = False) -> None:
        """Print Markdown blocks and store them, with the command, as the script's result."""
        source = f"From `{self._command}`" + (f", on {machine()}." if timed else ".")
        text = "\n\n".join([*blocks, source]) + "\n"
        print(text)
        if not self.quick:
            (HERE / "results" / f"{self.name}.md").write_text(text)

    def save_figure(self, figure: Any) -> None:
        if not self.quick:
            figure.savefig(HERE / "results" / f"{self.name}.png", dpi=90, bbox_inches="tight")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table. Floats get three significant digits, and None an empty cell."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2e}" if 0 < abs(value) < 1e-3 else f"{float(f'{value:.3g}'):g}"
        return "" if value is None else str(value)

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def data_file(name: str) -> Path | None:
    """A file of real measurements, which are not shipped; None, with a reason, if it is absent."""
    path = (
        Path(os.environ.get("QISKIT_TN_NOISE_DATA", HERE.parent.parent / "shared" / "data")) / name
    )
    if path.exists():
        return path
    print(f"{name} was not found. Set QISKIT_TN_NOISE_DATA to its folder.", file=sys.stderr)
    return None


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}"
