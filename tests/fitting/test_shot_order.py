"""Drift within a job, whose circuits take turns shot by shot."""

import numpy as np
import pytest
from qiskit.quantum_info import PauliLindbladMap

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseWarning, fit
from qiskit_tn_noise.channels.findings import sentences
from qiskit_tn_noise.fitting.diagnostics.goodness import Verdict
from qiskit_tn_noise.fitting.diagnostics.shot_order import check_shot_order, is_in_time_order
from qiskit_tn_noise.simulation import brickwork_layers, sample, simulate_tomography
from qiskit_tn_noise.tomography.shots import Shots

LAYER = brickwork_layers(4)[0]
SHOTS = 60


def device(gate_error=0.01, readout_error=0.02):
    """The arguments are for the gate on sites 2 and 3, and for the detector of site 1."""
    rates = [("IIXZ", 0.004), ("IIYI", 0.002), ("XXII", gate_error / 2), ("ZYII", gate_error / 2)]
    spam = SPAM.from_readout_errors([[0.01, 0.03], [0.02, readout_error], [0, 0.01], [0.01, 0]])
    return NoiseProfile(
        LAYER, Channel.from_pauli_lindblad(PauliLindbladMap.from_list(rates)), spam=spam
    )


def interleaved(first, second, seed, num_settings=200):
    """Each setting's early shots are from one device, and its late ones from the other."""
    early = simulate_tomography(
        first, num_settings=num_settings, shots=SHOTS, depths=(0, 1, 4, 16), seed=seed
    )
    late = sample(second, early.settings, SHOTS, seed + 1000)
    halves = [data.shots.rows.reshape(len(data), SHOTS, -1) for data in (early, late)]
    return early.with_shots(early.settings, Shots.from_packed(np.concatenate(halves, axis=1)))


def verdict_on(data):
    verdict = Verdict(data.physical_qubits)
    check_shot_order(verdict, data)
    return verdict


def test_a_gate_error_that_jumps_marks_the_fit_bad_in_its_place():
    with pytest.warns(TNNoiseWarning, match="drift over time on qubits \\[2, 3\\]\\."):
        report = fit(interleaved(device(0.01), device(0.04), 1)).report
    assert report.quality == "bad"
    decays = {misfit.site: misfit.decay for misfit in report.misfits}
    assert decays[2] > 0.01 and decays.get(0, 0) < decays[2] / 3


def test_a_readout_that_jumps_is_found_in_the_calibration():
    quality = verdict_on(interleaved(device(), device(readout_error=0.2), 1, 600)).quality()
    assert "Calibration: drift over time on qubits [1]." in sentences(quality.problems)


@pytest.mark.parametrize("gate_error", [1e-4, 0.02])
def test_a_steady_device_passes_as_often_as_the_p_values_say(gate_error):
    steady = device(gate_error)
    verdicts = [verdict_on(interleaved(steady, steady, seed, 30)) for seed in range(30)]
    p_values = np.array([test.p_value for verdict in verdicts for test in verdict._tests])
    assert len(p_values) > 300
    assert np.mean(p_values < 0.05) < 0.07 and p_values.min() > 1e-5


@pytest.mark.parametrize("order", ["ascending", "descending", "first seen"])
def test_shots_that_were_written_out_from_counts_are_not_taken_for_drift(order):
    data = interleaved(device(), device(), 1)
    assert is_in_time_order(data.shots)
    rows = data.shots.rows.reshape(len(data), -1)
    keys = {
        "ascending": rows,
        "descending": -rows.astype(int),
        "first seen": np.argmax(rows[:, :, None] == rows[:, None], axis=2),
    }[order]
    shots = Shots.from_packed(np.take_along_axis(rows, np.argsort(keys), axis=1)[..., None])
    assert not verdict_on(data.with_shots(data.settings, shots))._tests
