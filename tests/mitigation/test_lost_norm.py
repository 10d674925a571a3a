"""Maps that lose most of their norm, on circuits that are narrow enough to know the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mitigation.dense_device import Device, modify
from qiskit.quantum_info import SparsePauliOp

from experiments.circuits import exact_value, on
from experiments.harness import rms
from experiments.scrambling_circuits import chain, floquet, pauli_noise, random_mirror
from qiskit_tn_noise import TEM, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.channels.parameters import SPAM_TERMS, Parameters, Slot
from qiskit_tn_noise.mitigation.budget.bias import truncation_error, unmeasured_error
from qiskit_tn_noise.mitigation.budget.model import fit_error, own_gradient
from qiskit_tn_noise.mitigation.observable import vectors
from qiskit_tn_noise.numerics.pauli import pauli_places
from qiskit_tn_noise.simulation import brickwork_layers

WIDTH = 8
Z = on(WIDTH, "Z", 3)


@cache
def profile():
    """Pauli rates that differ everywhere, and are uncertain together by a tenth."""
    terms = tuple(f"S:{a}{b}" for a in "IXYZ" for b in "IXYZ")[1:]
    slots = [Slot(k % 2, (k, k + 1), terms) for k in sorted(range(WIDTH - 1), key=lambda k: k % 2)]
    rates = np.random.default_rng(0).uniform(2e-4, 1e-3, len(slots) * len(terms))
    values = np.r_[rates, np.zeros(WIDTH * len(SPAM_TERMS))]
    fitted = Parameters(WIDTH, 2, tuple(slots), values, None, values[None] / 10)
    layers = brickwork_layers(WIDTH)
    return NoiseProfile(layers, fitted.channels(), spam=fitted.spam(), parameters=fitted)


def mirror(depth):
    half = Device.random(WIDTH, 0).circuit(depth // 2, depth)
    return half.compose(half.inverse())


@pytest.fixture(autouse=True)
def too_wide_to_simulate(monkeypatch):
    monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)


def measured(depth, twirl=True, **options):
    noisy, found = modify(mirror(depth), Z, profile(), twirl=twirl, **options)
    seen = np.isin(found.terms.paulis, (0, 3)).all(axis=1)
    return noisy, found, seen, noisy.state[pauli_places(found.terms.paulis)] * seen


@pytest.mark.parametrize(
    ("method", "max_bond"), [("sparse", 16), ("mps", 2), ("mps", 8), ("mpo", 1), ("mpo", 4)]
)
@pytest.mark.parametrize("depth", [12, 48])
def test_the_bar_covers_the_error_of_a_mirror_circuit(depth, method, max_bond):
    noisy, found, seen, means = measured(depth, method=method, max_bond=max_bond)
    value = found.terms.coefficients @ means
    truncation = truncation_error(found, means, 0.0).std
    bar = np.hypot(truncation, unmeasured_error(noisy, found, seen).std)
    assert not found.settled and abs(value - 1) < 1.2 * bar
    assert truncation <= 1 + abs(value)


@pytest.mark.parametrize("twirl", [True, False], ids=["gradient", "replicas"])
def test_an_emptied_list_still_has_the_models_error(twirl):
    noisy, found, seen, means = measured(48, twirl, method="sparse", max_bond=16)
    assert found.truncation.lost > 0.99
    fitted = profile().parameters
    moved = replace(fitted, values=fitted.values + fitted.factor[0])
    other = type(noisy)(noisy.noise.replica(moved), noisy.sheets, noisy.options)
    exact = abs(found.terms.select(seen).to_vector() @ (other.state - noisy.state))
    # The light cone holds more noise than the observable meets, and 16 draws are good to 18%.
    assert 0.6 * exact < fit_error(noisy, found, seen, means).std < 2.2 * exact
    if twirl:  # before the run, the value is not known either
        assert 0.3 * exact < abs(fitted.factor[0] @ own_gradient(noisy, found)) < 2.2 * exact


def test_a_plan_owns_the_overhead_that_an_emptied_list_hides():
    _, found, _, means = measured(48, method="sparse", max_bond=16)
    needed = 1 / means[0] ** 2
    assert needed > 2 * found.gain**2
    tem = TEM(mirror(48), profile(), method="sparse", max_bond=16, twirl=True, max_overhead=needed)
    with pytest.warns(TNNoiseWarning, match="did not settle"):
        assert tem.dry_run(Z).sampling_overhead > needed
    with pytest.raises(TNNoiseError, match="max_overhead"):
        tem.pubs(Z)


@pytest.mark.parametrize("method", ["sparse", "mps"])
@pytest.mark.parametrize(
    ("limit", "other"), [({"max_bond": 12}, "max_memory"), ({"max_memory": 4e5}, "max_bond")]
)
def test_the_warning_names_the_limit_that_binds(limit, other, method):
    tem = TEM(mirror(24), profile(), method=method, **limit)
    with pytest.warns(TNNoiseWarning) as caught:
        tem.mitigate({"0" * WIDTH: 100}, SparsePauliOp(Z))
    (text,) = (str(own.message) for own in caught if "did not settle" in str(own.message))
    assert f"raise {next(iter(limit))}" in text and other not in text


def errors_and_bars(case, **options):
    """Of the magnetization and of one Z, from infinitely many shots in Z."""
    circuit, magnetization = case
    noise = pauli_noise(circuit, 7)
    for observable in (magnetization, Z):
        noisy, found = modify(circuit, observable, noise, twirl=True, **options)
        seen = np.isin(found.terms.paulis, (0, 3)).all(axis=1)
        means = noisy.state[pauli_places(found.terms.paulis)] * seen
        parts = truncation_error(found, means, 0.0), unmeasured_error(noisy, found, seen)
        assert not found.settled
        error = found.terms.coefficients @ means - exact_value(circuit, observable)
        yield error, np.hypot(*(part.std for part in parts))


@pytest.mark.parametrize(("method", "max_bond"), [("sparse", 96), ("mpo", 4)])
def test_where_a_conserved_energy_carries_the_value_the_bar_is_not_the_light_cones(
    method, max_bond
):
    case = floquet(24, [*range(7), 9])
    errors, bars = np.transpose(list(errors_and_bars(case, method=method, max_bond=max_bond)))
    assert (np.abs(errors) < 2.5 * bars).all() and rms(bars) < 3 * rms(errors)


def test_an_mpo_that_stops_changing_while_it_is_wrong_has_not_settled():
    case = random_mirror(chain(WIDTH), 60, 3)
    (error, bar), _ = errors_and_bars(case, method="mpo", max_bond=64, tolerance=0.015)
    assert 2 * 0.015 < error < 2 * bar
    with pytest.warns(TNNoiseWarning, match="lower tolerance"):
        TEM(case[0], pauli_noise(case[0], 7), method="mpo", tolerance=0.015).dry_run(case[1])
