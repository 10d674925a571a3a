"""Result 7: the local sampling strategy against the global random one, at equal shots."""

from ..harness import Run, table
from .cases import axes, data_sets, fit_case, kyiv_note, median


def main():
    run = Run("paper_sampling", __doc__)
    width, total = (3, 6000) if run.quick else (10, 10**6)
    designs = {f"locality {k}": (k, 12**k) for k in ((1, 2) if run.quick else (1, 2, 3))}
    designs["global"] = (None, 60 if run.quick else 1000)
    noises = {"depolarizing": "o", "kyiv": "s"}
    figure, panel = axes()
    rows = [[name, settings] for name, (_, settings) in designs.items()]
    for noise, marker in noises.items():
        deltas = []
        for row, (locality, settings) in zip(rows, designs.values(), strict=True):
            cases = [
                fit_case(run, noise, width, k, shots=round(total / settings), locality=locality)
                for k in data_sets(run)
            ]
            deltas.append(median(cases))
            row += [deltas[-1], median(cases, "guess")]
        panel.semilogy(list(designs), deltas, marker + "-", label=noise)
    panel.set(ylabel="Delta")
    panel.legend()
    run.save_figure(figure)
    run.write(
        table(["Design", "Settings", *(x for noise in noises for x in (noise, "no noise"))], rows),
        f"Delta of the default fit on {width} qubits from {total:,} shots, median of "
        f"{len(data_sets(run))} data sets. {kyiv_note()}",
    )


if __name__ == "__main__":
    main()
