"""The figure of a whole device: its main errors, each where it acts."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from ..channels.marginals import process_fidelities
from ..channels.profile import NoiseProfile
from ..numerics.graph import Sites
from . import panels, style
from .device_map import DeviceMap
from .panels import NEGLIGIBLE, Panel


def plot_device(profile: NoiseProfile, *, layer: int | None = None) -> Figure:
    """Gate errors, ZZ, relaxation, readout and the fit's residuals, on the device's own layout.

    A qubit is idle in a layer that gives it no two-qubit gate. A value far above the rest, such as
    that of a dead coupler, is left off the colour scale: it gets a heavy rim, and is named under
    the panel. White qubits and thin couplers have no value. A panel with nothing to show is left
    out.

    Args:
        profile: The noise.
        layer: The layer to show; by default, each place shows its largest value in any layer.
    """
    layers = style.one_or_all_layers(profile, layer)
    qubits = profile.physical_qubits
    shown = _infidelity_panels(profile, layers)
    shown += panels.error_panels(("ZZ", "Relaxation"), profile.errors(), layers, qubits)
    readout = profile.spam.readout_errors.mean(axis=1)
    if readout.max() > NEGLIGIBLE:
        title = "Readout, mean of 0 and 1"
        shown.append(panels.percent_panel(title, "error", panels.on_qubits(readout)))
    if profile.report is not None:
        checks = [check for check in profile.report.checks if layer in (None, check.layer)]
        scope = "largest of all layers and depths" if layer is None else f"layer {layer}"
        residuals = panels.residual_panel(f"Residuals, {scope}", checks, profile.graph)
        if residuals.values:
            shown.append(residuals)
    backend = profile.metadata.get("backend") or "the device"
    return DeviceMap(profile).figure(f"Noise on {style.as_text(backend)}", shown)


def _infidelity_panels(profile: NoiseProfile, layers: Sequence[int]) -> list[Panel]:
    infidelities: list[tuple[Sites, float]] = []
    for index in layers:
        gates = sorted(set(profile.frozen_layers[index].couplers))
        busy = {site for gate in gates for site in gate}
        places = gates + [(site,) for site in range(profile.num_qubits) if site not in busy]
        fidelities = process_fidelities(profile.channels[index], places)
        infidelities += [(at, 1 - value) for at, value in zip(places, fidelities, strict=True)]
    shown = []
    for name, width in (("Gates", 2), ("Idle qubits", 1)):
        values = panels.largest(entry for entry in infidelities if len(entry[0]) == width)
        if max(values.values(), default=0) > NEGLIGIBLE:
            title = f"{name}, {panels.over_layers(layers)}"
            shown.append(panels.percent_panel(title, "process infidelity", values))
    return shown
