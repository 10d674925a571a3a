"""Result 3: Delta against the length of the chain, with 1,000 settings of 1,000 shots."""

from ..harness import Run, table
from .cases import COLOURS, NOISES, authors, axes, data_sets, fit_case, kyiv_note, median


def main():
    run = Run("paper_width", __doc__)
    widths = (2, 4) if run.quick else (*range(4, 21, 2), 50, 100)
    figure, panel = axes(width=5.6)
    rows = [[width] for width in widths]
    for noise in NOISES:
        deltas = []
        for row, width in zip(rows, widths, strict=True):
            sets = data_sets(run, 3 if width in (4, 10, 20) else 1)
            cases = [fit_case(run, noise, width, data_set) for data_set in sets]
            deltas.append(median(cases))
            row += [deltas[-1], authors(noise, width), median(cases, "guess")]
        panel.loglog(widths, deltas, "o-", color=COLOURS[noise], label=noise)
        known = [width for width in widths if authors(noise, width)]
        panel.loglog(known, [authors(noise, n) for n in known], "x--", color=COLOURS[noise])
    panel.set(xlabel="qubits", ylabel="Delta", title="solid: default fit; dashed: authors")
    panel.set_xticks([4, 10, 20, 50, 100], ["4", "10", "20", "50", "100"])
    panel.set_xticks([], minor=True)
    panel.legend()
    run.save_figure(figure)
    header = ["Qubits", *(name for noise in NOISES for name in (noise, "authors", "no noise"))]
    run.write(
        table(header, rows),
        f"Default fit. Median of {len(data_sets(run))} data sets at 4, 10 and 20 qubits, and one "
        f"elsewhere. {kyiv_note()}",
    )


if __name__ == "__main__":
    main()
