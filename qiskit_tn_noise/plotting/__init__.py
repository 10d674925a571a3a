"""Figures of profiles and mitigated values.

Each function returns a Matplotlib ``Figure`` that pyplot does not track: a notebook shows it as
the last value of a cell, and ``figure.savefig(path)`` writes it.
"""

from matplotlib.figure import Figure

from ..channels.profile import NoiseProfile
from .device_figure import plot_device
from .fit_figures import plot_decay, plot_training
from .noise_figures import plot_detectors, plot_errors, plot_transfer_matrix
from .value_figures import plot_mitigation

__all__ = [
    "plot_decay",
    "plot_detectors",
    "plot_device",
    "plot_errors",
    "plot_mitigation",
    "plot_training",
    "plot_transfer_matrix",
    "profile_figures",
]


def profile_figures(profile: NoiseProfile) -> dict[str, Figure]:
    """Every figure that the profile has the contents for, by name."""
    figures = {
        "errors": plot_errors(profile),
        "transfer_matrix": plot_transfer_matrix(profile),
        "detectors": plot_detectors(profile),
    }
    if not profile.graph.is_chain:
        figures["device"] = plot_device(profile)
    if profile.report is not None and any(check.layer >= 0 for check in profile.report.checks):
        figures["decay"] = plot_decay(profile)
    if profile.report is not None and any(profile.report.history.values()):
        figures["training"] = plot_training(profile)
    return figures
