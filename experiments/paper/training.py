"""Result 1: the training curve of the paper's recipe, on depolarizing noise."""

from ..harness import Run, table
from .cases import authors, axes, fit_case


def main():
    run = Run("paper_training", __doc__)
    width, shots = (2, 100) if run.quick else (10, 1000)
    recipe = fit_case(run, "depolarizing", width, shots=shots, method="recipe")
    default = fit_case(run, "depolarizing", width, shots=shots)
    curves = [recipe["history"][name] for name in ("delta", "held_out_loss", "trace_error")]
    epochs = range(1, len(curves[0]) + 1)
    shown = [epoch for epoch in epochs if epoch in (1, 5, epochs[-1]) or epoch % 10 == 0]
    published = authors("depolarizing", width)
    run.write(
        table(
            ["Epoch", "Delta", "Held-out loss", "Trace error"],
            [[e, curves[0][e - 1], f"{curves[1][e - 1]:.4f}", curves[2][e - 1]] for e in shown],
        ),
        table(
            ["Delta of the returned LPDO", "Authors", "Default fit", "No noise"],
            [[recipe["delta"], published, default["delta"], recipe["guess"]]],
        ),
        f"Depolarizing noise on {width} qubits, bond 2, Kraus dimension 16, one data set.",
    )
    figure, panels = axes(3, 3.2)
    for panel, curve, name in zip(
        panels, curves, ("Delta", "held-out loss", "trace error"), strict=True
    ):
        panel.plot(epochs, curve, color="#0072B2", label="recipe")
        panel.set(xlabel="epoch", ylabel=name, yscale="linear" if "loss" in name else "log")
    panels[0].axhline(recipe["guess"], color="grey", linestyle=":", label="no noise")
    panels[0].axhline(default["delta"], color="#D55E00", linestyle="--", label="default fit")
    panels[0].legend()
    run.save_figure(figure)


if __name__ == "__main__":
    main()
