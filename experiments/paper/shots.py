"""Results 2 and 6: Delta against the number of shots, with 1,000 settings on 10 qubits."""

from ..harness import Run, table
from .cases import COLOURS, NOISES, authors, axes, data_sets, fit_case, kyiv_note, median


def sweep(run: Run, noises):
    """Write the table and the figure for some noise models."""
    width, levels = (2, (1, 100)) if run.quick else (10, (1, 10, 100, 1000, 10_000))
    totals = [(60 if run.quick else 1000) * shots for shots in levels]
    figure, panel = axes()
    rows = []
    for noise in noises:
        cases = [
            [
                fit_case(run, noise, width, data_set, shots=shots)
                for data_set in data_sets(run, 3 if shots <= 1000 else 1)
            ]
            for shots in levels
        ]
        deltas, guess = [median(own) for own in cases], median(cases[0], "guess")
        rows.append([noise, guess, *deltas, authors(noise, width)])
        panel.loglog(totals, deltas, "o-", color=COLOURS[noise], label=noise)
        panel.axhline(guess, color=COLOURS[noise], linestyle=":")
    panel.set(xlabel="shots", ylabel="Delta", title="dotted: guessing no noise")
    panel.legend()
    run.save_figure(figure)
    header = ["Noise", "No noise", *(f"{total:.0e} shots" for total in totals), "Authors, 1e+06"]
    run.write(
        table(header, rows),
        f"Default fit on {width} qubits. Median of {len(data_sets(run))} data sets, and one at "
        f"1e+07 shots. {kyiv_note() if 'kyiv' in noises else ''}".strip(),
    )


if __name__ == "__main__":
    sweep(Run("paper_shots", __doc__), NOISES)
    sweep(Run("paper_strong_noise", __doc__), ("strong", "depolarizing"))  # p = 0.1 and 0.001
