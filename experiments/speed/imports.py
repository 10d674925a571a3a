"""The time that importing takes in a new process, beyond importing Qiskit."""

import statistics
import subprocess
import sys
from functools import partial

from ..harness import Run, table

STATEMENTS = (
    "import qiskit_tn_noise",
    "from qiskit_tn_noise import TEMEstimator, fit",
    "from qiskit_tn_noise import learn_noise",
)


def seconds(statement: str, repeats: int) -> float:
    code = f"import qiskit, time; t = time.time(); {statement}; print(time.time() - t)"
    runs = (subprocess.check_output([sys.executable, "-c", code]) for _ in range(repeats))
    return statistics.median(map(float, runs))


def main() -> None:
    run = Run("speed_import", __doc__)
    repeats = 1 if run.quick else 3
    rows = [[f"`{s}`", run.case(s, partial(seconds, s, repeats))] for s in STATEMENTS]
    run.write(table(["Statement", "Seconds beyond `import qiskit`"], rows), timed=True)


if __name__ == "__main__":
    main()
