"""Result 3 for the free LPDO at the paper's dimensions, by the default training."""

from ..harness import Run, table
from .cases import DIMENSIONS, NOISES, authors, fit_case, kyiv_note


def main():
    run = Run("paper_free_lpdo", __doc__)
    rows = []
    for noise in NOISES[:1] if run.quick else NOISES:
        for width in (2,) if run.quick else (4, 10, 20):
            ours, published = fit_case(run, noise, width, method="lpdo"), authors(noise, width)
            rows.append(
                [
                    *(noise, width, "{}, {}".format(*DIMENSIONS[noise]), ours["guess"], published),
                    *(ours["delta"], published and ours["delta"] / published),
                    *(ours["history"]["final_trace_error"][0], ours["inverse_residual"]),
                    ours["cpu_seconds"],
                ]
            )
    header = ["Noise", "Qubits", "Bond, Kraus", "No noise", "Authors", "Ours", "Ours / authors"]
    header += ["Trace error", "Inverse's residual / 4^n", "CPU s"]
    run.write(
        table(header, rows),
        'Delta of `fit(model="lpdo")` ("Ours"), from one data set and one '
        f"training run. CPU seconds include compilation where it fell. {kyiv_note()}",
        timed=True,
    )


if __name__ == "__main__":
    main()
