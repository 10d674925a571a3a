from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from qiskit.circuit.library import CXGate, RZZGate
from qiskit.quantum_info import SparsePauliOp
from reference import brick_layer, mixed_operations

from experiments.infinite_shots import infinite_shots
from qiskit_tn_noise import (
    SPAM,
    Channel,
    NoiseProfile,
    TNNoiseError,
    TNNoiseWarning,
    fit,
    simulation,
)
from qiskit_tn_noise.fitting.lpdo.free_options import TRACE_TOLERANCE

# One shape for most tests, so that JAX compiles once.
SMALL = {"model": "lpdo", "bond_dim": 2, "kraus_dim": 4}


def device(layers, strength=5, extra=()):
    rng, width = np.random.default_rng(0), layers[0].num_qubits
    noise = [[*extra, *mixed_operations(width, rng, strength)] for _ in layers]
    return NoiseProfile(layers, [Channel.from_local(width, operations) for operations in noise])


def measure(truth, **options):
    options = {"num_settings": 300, "shots": 300, "depths": (1,), "seed": 0, **options}
    return simulation.simulate_tomography(truth, **options)


def share_of_guess(profile, truth, layer=0):
    true = truth.channels[layer]
    return profile.channels[layer].distance(true) / true.distance(
        Channel.from_local(true.num_qubits, [])
    )


def assert_physical(channel):
    ptm = channel.to_ptm()
    assert ptm.is_cp()
    assert np.linalg.norm(ptm.data[0] - np.eye(len(ptm.data))[0]) < TRACE_TOLERANCE


def test_default_training_of_two_layers_is_the_same_on_an_executor():
    truth = device([brick_layer(2), brick_layer(2, gate="cz")])
    data = measure(truth, depths=(0, 1))
    profile = fit(data, **SMALL)
    with ThreadPoolExecutor(2) as executor:
        again = fit(data, executor=executor, **SMALL)
    assert not jax.config.jax_enable_x64
    assert (profile.report.model, profile.report.details["bond_dim"]) == ("lpdo", 2)
    assert {check.layer for check in profile.report.checks} == {-1, 0, 1}
    for layer, channel in enumerate(profile.channels):
        assert_physical(channel)
        assert share_of_guess(profile, truth, layer) < 0.15
        assert channel.distance(again.channels[layer]) < 1e-12


def test_paper_recipe_learns_from_a_random_start():
    truth = device([brick_layer(2)], 10)
    profile = fit(measure(truth, shots=200), recipe="paper", max_epochs=20, **SMALL)
    assert_physical(profile.channels[0])
    assert share_of_guess(profile, truth) < 0.15
    history = profile.report.history
    assert len(history["held_out_loss"]) == 20
    assert history["loss"][-1] < history["loss"][0]


def test_repeated_layers_give_the_local_fit_with_a_warning():
    truth = device([brick_layer(2)], 1)
    with pytest.warns(TNNoiseWarning, match="repeats them"):
        profile = fit(measure(truth, depths=(1, 2, 4), shots=5000), **SMALL)
    assert_physical(profile.channels[0])
    assert profile.channels[0].kraus_tensors[0].shape == (1, 2, 2, 4, 2)
    assert share_of_guess(profile, truth) < 0.15


def test_auto_stays_local_on_local_noise():
    profile = fit(measure(device([brick_layer(3)])))
    assert (profile.report.model, profile.report.quality) == ("local", "good")


@pytest.mark.filterwarnings("ignore:The fitted noise does not describe")
def test_auto_learns_three_qubit_noise(tmp_path):
    layer = brick_layer(3)
    zzz = [(CXGate(), [0, 1]), (RZZGate(0.2), [1, 2]), (CXGate(), [0, 1])]
    truth = device([layer], 1, zzz)
    data = measure(truth, shots=1000)
    local, auto = fit(data, model="local"), fit(data)
    assert (local.report.quality, local.report.suspects) == ("bad", ((0, 0), (0, 1), (0, 2)))
    assert auto.report.model == "lpdo"
    # A free LPDO takes some shot noise for errors, and the test of the signal's size can see that.
    assert all("signal of the wrong size" in problem for problem in auto.report.problems)
    assert share_of_guess(auto, truth) < 0.05 < 0.5 < share_of_guess(local, truth)
    assert_physical(auto.channels[0])

    auto.save(tmp_path / "noise")
    loaded = NoiseProfile.load(tmp_path / "noise")
    assert loaded.report == auto.report
    circuit = brick_layer(3).copy_empty_like()
    circuit.h(0)
    circuit.h(2)
    for _ in range(4):
        circuit.barrier()
        circuit.compose(layer, inplace=True)
    limit = infinite_shots(circuit, SparsePauliOp("XII"), truth, loaded)
    assert abs(limit.value - 1) < min(4 * limit.model_std, (1 - limit.noisy) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mpo"}, "model must be"),
        ({"bond_dim": 4}, 'need model="lpdo"'),
        ({"model": "lpdo", "bond_dim": 0}, "bond_dim"),
        ({"model": "lpdo", "bond_dim": 100}, "limited"),
        ({"model": "lpdo", "kraus_dim": 2.5}, "kraus_dim"),
        ({"model": "lpdo", "recipe": "fast"}, "recipe"),
        ({"model": "lpdo"}, "at least 10 settings"),
        ({"spam": SPAM.ideal(3)}, "spam"),
        ({"seed": -1}, "seed"),
        ({"executor": 4}, "executor"),
    ],
)
def test_refusals(options, message):
    data = measure(device([brick_layer(2)]), num_settings=8, shots=5)
    with pytest.raises(TNNoiseError, match=message):
        fit(data, **options)


def test_other_objects_are_refused():
    with pytest.raises(TNNoiseError, match="TomographyData"):
        fit({"00": 5})
