"""Result 3 by the paper's own recipe. Each fit takes minutes, so the table grows as they end."""

from ..harness import Run, table
from .cases import authors, fit_case


def main():
    run = Run("paper_recipe", __doc__)
    rows = []
    for width in (2,) if run.quick else (10, 4, 20):
        found = fit_case(
            run, "depolarizing", width, shots=100 if run.quick else 1000, method="recipe"
        )
        deltas = [found["guess"], authors("depolarizing", width), found["delta"]]
        rows.append([width, *deltas, len(found["history"]["delta"]), found["cpu_seconds"]])
        run.write(
            table(["Qubits", "No noise", "Authors", "Recipe", "Epochs", "CPU s"], sorted(rows)),
            'Delta of `recipe="paper"` on depolarizing noise, at bond 2 and Kraus dimension 16, '
            "from one data set and one training run.",
            timed=True,
        )


if __name__ == "__main__":
    main()
