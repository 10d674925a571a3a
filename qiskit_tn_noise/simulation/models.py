"""Synthetic noise: the three models of Mangini et al., and a realistic device."""

from collections.abc import Iterable, Sequence
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PauliLindbladMap
from scipy.linalg import expm

from ..numerics.bricks import Brick, merge
from ..channels.channel import Channel
from ..channels.layer import check_layers, layer_gates
from ..channels.lindblad import bricks_from_rates
from ..numerics.pauli import ptm_from_kraus
from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..channels.generators import generator
from ..errors import TNNoiseError, require_integer
from .draw import Seed, generator_from

Layers: TypeAlias = QuantumCircuit | Sequence[QuantumCircuit]

# By a term's weight: the share of zeros, the mean, and the gamma shape that gives the median, of
# the rates measured on ibm_kyiv (Algorithmiq/tn-noise-learning, Apache-2.0).
KYIV_STATISTICS = {1: (0.07, 8.3e-4, 1.2), 2: (0.34, 4.0e-4, 0.85)}
KYIV_LARGEST_RATE = 5.5e-3


def brickwork_layers(num_qubits: int, gate: str | Gate = "cx") -> list[QuantumCircuit]:
    """The layer on the bonds 0-1, 2-3, ... and, from three qubits on, the layer on the others.

    Args:
        num_qubits: The length of the chain.
        gate: A two-qubit gate, or the name of a standard one that takes no angle.
    """
    num_qubits = require_integer("num_qubits", num_qubits)
    operation = get_standard_gate_name_mapping().get(gate) if isinstance(gate, str) else gate
    if not isinstance(operation, Gate) or operation.num_qubits != 2 or operation.is_parameterized():
        raise TNNoiseError(f'gate must be a two-qubit gate such as "cz" or RZZGate(0.3): {gate!r}.')
    layers = [QuantumCircuit(num_qubits) for _ in range(1 + (num_qubits > 2))]
    for site in range(num_qubits - 1):
        layers[site % 2].append(operation, [site, site + 1])
    return layers


def depolarizing_noise(
    layers: Layers, *, p: float = 1e-3, spam: SPAM | None = None
) -> NoiseProfile:
    """Two-qubit depolarizing noise: ``p`` on a layer's gates, then ``p / 2`` on the other bonds.

    Args:
        layers: One circuit or a list.
        p: The probability that a gate's pair is left fully mixed.
        spam: Preparation and readout errors; ideal by default.
    """
    layers = check_layers(layers)
    return _profile(layers, [_depolarizing(layer, p) for layer in layers], spam)


def coherent_noise(
    layers: Layers,
    *,
    p: float = 1e-3,
    epsilon: float = 1e-3,
    spam: SPAM | None = None,
    seed: Seed = None,
) -> NoiseProfile:
    """A small random rotation of each qubit, and then :func:`depolarizing_noise`.

    Args:
        layers: One circuit or a list. Each gets its own rotations.
        p: The depolarizing probability.
        epsilon: The largest probability that a rotation flips its qubit.
        spam: Preparation and readout errors; ideal by default.
        seed: Seeds the rotations.
    """
    layers, rng = check_layers(layers), generator_from(seed)
    _require_range("epsilon", epsilon, 1)
    noise = []
    for layer in layers:
        turns = []
        for site in range(layer.num_qubits):
            flip, phase, axis = rng.random(3) * [epsilon, 2 * np.pi * epsilon, 2 * np.pi]
            a, b = np.sqrt([1 - flip, flip]) * np.exp([1j * phase, 1j * axis])
            turns.append(Brick(site, ptm_from_kraus(np.array([[a, b], [-b.conj(), a.conj()]]))))
        noise.append(turns + _depolarizing(layer, p))
    return _profile(layers, noise, spam)


def kyiv_noise(
    layers: Layers,
    *,
    rates: PauliLindbladMap | Iterable[Sequence[Any]] | None = None,
    spam: SPAM | None = None,
    seed: Seed = None,
) -> NoiseProfile:
    """Sparse Pauli-Lindblad noise on every qubit and bond.

    Args:
        layers: One circuit or a list.
        rates: A map or its terms ``(letters, qubits, rate)``, used for every layer. Terms that
            reach past the chain's end are left out. By default each layer draws its own rates,
            with the statistics of those measured on ``ibm_kyiv``.
        spam: Preparation and readout errors; ideal by default.
        seed: Seeds the drawn rates.
    """
    layers, rng = check_layers(layers), generator_from(seed)
    width = layers[0].num_qubits
    if rates is None:
        drawn = []
        for layer in layers:
            singles, pairs = _kyiv(width, 1, 1.0, rng), _kyiv(width, 2, 1.0, rng)
            drawn.append(singles + [pairs[site] for site, _ in _bonds(layer)])
        return _profile(layers, drawn, spam)
    try:
        terms = rates.to_sparse_list() if isinstance(rates, PauliLindbladMap) else rates
        inside = [(a, list(qubits), r) for a, qubits, r in terms if max(qubits, default=0) < width]
        noise = PauliLindbladMap.from_sparse_list(inside, num_qubits=width)
    except (TypeError, ValueError, OverflowError) as error:
        raise TNNoiseError(f'rates must be terms such as ("XZ", [0, 1], 1e-3): {error}') from error
    return _profile(layers, [bricks_from_rates(noise)] * len(layers), spam)


def realistic_noise(
    layers: Layers,
    *,
    pauli: float = 1.0,
    coherent: float = 1.0,
    relaxation: float = 1.0,
    spam: SPAM | None = None,
    physical_qubits: Sequence[int] | None = None,
    seed: Seed = None,
) -> NoiseProfile:
    """A device with every common kind of error, different on each qubit and in each layer.

    The three scales change no random draw, so one seed gives one device at any strength.

    Args:
        layers: One circuit or a list.
        pauli: Scales Pauli rates that are drawn as in :func:`kyiv_noise`.
        coherent: Scales a rotation of each qubit about a random axis and a ZZ rotation of each
            bond, all of 0.015 to 0.02 rad.
        relaxation: Scales each qubit's decay to 0, of 0.1% to 0.5% a layer.
        spam: By default 0.5% preparation error, and readout errors of 1% to 2% from 0 and of
            2% to 3% from 1.
        physical_qubits: The device's qubit for each site.
        seed: Seeds all draws.
    """
    layers, rng = check_layers(layers), generator_from(seed)
    for name, scale in (("pauli", pauli), ("coherent", coherent), ("relaxation", relaxation)):
        _require_range(name, scale, 1000)
    width = layers[0].num_qubits
    readout = rng.uniform([0.01, 0.02], [0.02, 0.03], (width, 2))
    rotations = np.array([generator(f"H:{letter}") for letter in "XYZ"])
    noise = []
    for layer in layers:
        bricks = []
        for site in range(width):
            axis = rng.standard_normal(3)
            angles = coherent * rng.uniform(0.015, 0.02) * axis / np.linalg.norm(axis)
            decay = expm(relaxation * rng.uniform(0.001, 0.005) * generator("T:Z"))
            bricks.append(Brick(site, decay @ expm(np.tensordot(angles, rotations, 1))))
        bricks += _kyiv(width, 1, pauli, rng)
        flips = _kyiv(width, 2, pauli, rng)
        for site, _ in _bonds(layer):
            zz = expm(coherent * rng.uniform(0.015, 0.02) * generator("H:ZZ"))
            bricks.append(Brick(site, flips[site].ptm @ zz))
        noise.append(bricks)
    spam = SPAM.from_readout_errors(readout, 0.005) if spam is None else spam
    return _profile(layers, noise, spam, physical_qubits)


def _bonds(layer: QuantumCircuit) -> list[tuple[int, bool]]:
    """Each bond's left site and whether it has a gate, in two sheets with the gates first."""
    gates = {site for site, unitary in layer_gates(layer) if len(unitary) == 4}
    first = min(gates, default=0)
    bonds = [(site, site in gates) for site in range(layer.num_qubits - 1)]
    return sorted(bonds, key=lambda bond: (not bond[1], (bond[0] - first) % 2))


def _depolarizing(layer: QuantumCircuit, p: float) -> list[Brick]:
    _require_range("p", p, 1)
    if layer.num_qubits == 1:
        return [Brick(0, np.diag([1] + [1.0 - p] * 3))]
    return [
        Brick(site, np.diag([1] + [1.0 - (p if has_gate else p / 2)] * 15))
        for site, has_gate in _bonds(layer)
    ]


def _kyiv(num_qubits: int, weight: int, scale: float, rng: np.random.Generator) -> list[Brick]:
    """A brick of random Pauli noise on each run of ``weight`` sites, in the order of the sites."""
    zeros, mean, shape = KYIV_STATISTICS[weight]
    terms = [generator("S:" + "".join(letters)) for letters in product("XYZ", repeat=weight)]
    size = (num_qubits - weight + 1, len(terms))
    rates = rng.gamma(shape, mean / (1 - zeros) / shape, size) * (rng.random(size) > zeros)
    exponents = scale * np.minimum(rates, KYIV_LARGEST_RATE) @ [np.diag(term) for term in terms]
    return [Brick(site, np.diag(np.exp(row))) for site, row in enumerate(exponents)]


def _profile(
    layers: list[QuantumCircuit],
    noise: list[list[Brick]],
    spam: SPAM | None,
    physical_qubits: Sequence[int] | None = None,
) -> NoiseProfile:
    channels = [Channel(layers[0].num_qubits, bricks=merge(bricks)) for bricks in noise]
    return NoiseProfile(layers, channels, spam=spam, physical_qubits=physical_qubits)


def _require_range(name: str, value: object, largest: float) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= largest:
        raise TNNoiseError(f"{name} must be a number from 0 to {largest}, not {value!r}.")
