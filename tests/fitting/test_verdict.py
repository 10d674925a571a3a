"""A fit that has not converged, or that misses its own data, says so and says where."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from reference import brick_layer, mixed_operations

from qiskit_tn_noise import Channel, NoiseProfile, TNNoiseWarning, TomographyData, fit
from qiskit_tn_noise.fitting.local import fitter
from qiskit_tn_noise.fitting.solver import newton
from qiskit_tn_noise.simulation import simulate_tomography

pytestmark = pytest.mark.filterwarnings("ignore:.*informationally complete")


def one_setting_a_depth(survival):
    layer, records = QuantumCircuit(2), []
    layer.cz(0, 1)
    for depth in range(11):
        shares = survival(depth) * np.kron([0.98, 0.02], [0.98, 0.02]) + (1 - survival(depth)) / 4
        counts = np.random.default_rng(depth).multinomial(20_000, shares)
        counts = {f"{outcome:02b}": int(count) for outcome, count in enumerate(counts)}
        records.append({"preparation": "00", "basis": "ZZ", "depth": depth, "counts": counts})
    return TomographyData.from_counts(layer, records[1:], calibration=records[:1])


@pytest.mark.parametrize("model", ["pauli", "local"])
@pytest.mark.parametrize("decay", [0.5, 0.7, 0.95])
def test_one_setting_a_depth_is_fitted(model, decay):
    noise = fit(one_setting_a_depth(lambda depth: decay**depth), model=model)
    expected = decay * 0.98**2 + (1 - decay) / 4
    assert noise.probabilities("00", "ZZ")[0] == pytest.approx(expected, abs=0.01)
    assert noise.report.quality == "unknown"


def test_one_setting_a_depth_that_no_channel_gives_is_marked_bad():
    with pytest.warns(TNNoiseWarning, match="misses its own data"):
        report = fit(one_setting_a_depth(lambda depth: 0.9 if depth % 3 else 0.5)).report
    assert report.quality == "bad"
    assert any("misses its own data on qubits [0, 1]" in line for line in report.problems)
    assert max(misfit.signal for misfit in report.misfits) > 0.2


@pytest.mark.parametrize("sheets", [1, 2])
def test_a_fit_that_stops_early_names_the_layer_that_it_failed(sheets, monkeypatch):
    layers = [brick_layer(3, 0), brick_layer(3, 1)]
    if sheets == 2:
        layers[1].cx(0, 1)
    rng = np.random.default_rng(0)
    channels = [Channel.from_local(3, mixed_operations(3, rng, size)) for size in (1, 8)]
    data = simulate_tomography(NoiseProfile(layers, channels), num_settings=200, seed=0)

    def stop_early(parts, parameters, *arguments, **options):
        """Leave the noise of layer 1 at a third of what the data asks for."""
        found = newton.descend(parts, parameters, *arguments, **options)
        step = np.zeros(len(found.values))
        for slot, span in zip(found.slots, found.spans, strict=True):
            step[span] = -2 / 3 * found.values[span] * (slot.layer == 1)
        return newton.moved(found, step)

    monkeypatch.setattr(fitter, "descend", stop_early)
    with pytest.warns(TNNoiseWarning, match="does not describe the data"):
        report = fit(data, model="local").report
    stalled = [line for line in report.problems if "did not converge" in line]
    blamed = [line[:7] for line in stalled if line.startswith("Layer")]
    assert report.quality == "bad" and blamed == ["Layer 1"]
