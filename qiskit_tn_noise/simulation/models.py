"""Synthetic noise: the three models of Mangini et al., and a realistic device."""

from collections.abc import Iterable, Sequence
from itertools import product
from numbers import Real
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PauliLindbladMap
from scipy.linalg import expm

from ..channels.channel import Channel
from ..channels.generators import generator
from ..channels.lindblad import bricks_from_rates
from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..errors import TNNoiseError, require_integer
from ..layers import Layer, LayersLike, check_layers, graph_of
from ..numerics.bricks import Brick, merge
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import ptm_from_kraus
from .draw import Seed, generator_from

Edges: TypeAlias = Iterable[Sequence[int]] | None

# By a term's weight: the share of zeros, the mean, and the gamma shape that gives the median, of
# the rates measured on ibm_kyiv (Algorithmiq/tn-noise-learning, Apache-2.0).
KYIV_STATISTICS = {1: (0.07, 8.3e-4, 1.2), 2: (0.34, 4.0e-4, 0.85)}
# The gamma law has a longer tail than those rates, so draws are capped.
KYIV_LARGEST_RATE = 5.5e-3


def brickwork_layers(
    num_qubits: int, gate: str | Gate = "cx", *, edges: Edges = None
) -> list[QuantumCircuit]:
    """Few layers that have a gate on every coupler. On a chain: 0-1, 2-3, ... and then the others.

    Args:
        num_qubits: The number of sites.
        gate: A two-qubit gate, or the name of a standard one that takes no angle.
        edges: The couplers, as pairs of sites; by default those of a chain.
    """
    num_qubits = require_integer("num_qubits", num_qubits)
    operation = get_standard_gate_name_mapping().get(gate) if isinstance(gate, str) else gate
    if not isinstance(operation, Gate) or operation.num_qubits != 2 or operation.is_parameterized():
        raise TNNoiseError(f'gate must be a two-qubit gate such as "cz" or RZZGate(0.3): {gate!r}.')
    graph = graph_of([Layer(QuantumCircuit(num_qubits))], edges)
    layers = [QuantumCircuit(num_qubits) for _ in range(graph.num_colours)]
    for coupler in graph.couplers:
        layers[graph.colour(coupler)].append(operation, coupler)
    return layers


def depolarizing_noise(
    layers: LayersLike, *, p: float = 1e-3, spam: SPAM | None = None, edges: Edges = None
) -> NoiseProfile:
    """Two-qubit depolarizing noise: ``p`` on a layer's gates, then ``p / 2`` on the other couplers.

    Args:
        layers: One circuit or a list.
        p: The probability that a gate's pair is left fully mixed.
        spam: Preparation and readout errors; ideal by default.
        edges: The couplers, as in :class:`NoiseProfile`.
    """
    layers = check_layers(layers)
    graph = graph_of(layers, edges)
    return _profile(layers, graph, [_depolarizing(layer, graph, p) for layer in layers], spam)


def coherent_noise(
    layers: LayersLike,
    *,
    p: float = 1e-3,
    epsilon: float = 1e-3,
    spam: SPAM | None = None,
    edges: Edges = None,
    seed: Seed = None,
) -> NoiseProfile:
    """A small random rotation of each qubit, and then :func:`depolarizing_noise`.

    Args:
        layers: One circuit or a list. Each gets its own rotations.
        p: The depolarizing probability.
        epsilon: The largest probability that a rotation flips its qubit.
        spam: Preparation and readout errors; ideal by default.
        edges: The couplers, as in :class:`NoiseProfile`.
        seed: Seeds the rotations.
    """
    layers = check_layers(layers)
    graph = graph_of(layers, edges)
    rng = generator_from(seed)
    _require_range("epsilon", epsilon, 1)
    noise = []
    for layer in layers:
        turns = []
        for site in range(layer.num_qubits):
            flip, phase, axis = rng.random(3) * [epsilon, 2 * np.pi * epsilon, 2 * np.pi]
            a, b = np.sqrt([1 - flip, flip]) * np.exp([1j * phase, 1j * axis])
            turns.append(Brick((site,), ptm_from_kraus(np.array([[a, b], [-b.conj(), a.conj()]]))))
        noise.append(turns + _depolarizing(layer, graph, p))
    return _profile(layers, graph, noise, spam)


def kyiv_noise(
    layers: LayersLike,
    *,
    rates: PauliLindbladMap | Iterable[tuple[str, Sequence[int], float]] | None = None,
    spam: SPAM | None = None,
    edges: Edges = None,
    seed: Seed = None,
) -> NoiseProfile:
    """Sparse Pauli-Lindblad noise on every qubit and coupler.

    Args:
        layers: One circuit or a list.
        rates: A map or its terms ``(letters, qubits, rate)``, used for every layer. Terms that
            reach past the last site are left out. By default each layer draws its own rates,
            with the statistics of those measured on ``ibm_kyiv``.
        spam: Preparation and readout errors; ideal by default.
        edges: The couplers, as in :class:`NoiseProfile`.
        seed: Seeds the drawn rates.
    """
    layers = check_layers(layers)
    graph = graph_of(layers, edges)
    rng = generator_from(seed)
    width = layers[0].num_qubits
    if rates is None:
        drawn = []
        for layer in layers:
            ptms = _kyiv(graph.singles, 1.0, rng) | _kyiv(graph.couplers, 1.0, rng)
            drawn.append(
                [Brick(sites, ptms[sites]) for sites in graph.singles + _couplers(layer, graph)]
            )
        return _profile(layers, graph, drawn, spam)
    try:
        terms = rates.to_sparse_list() if isinstance(rates, PauliLindbladMap) else rates
        inside = [(a, list(qubits), r) for a, qubits, r in terms if max(qubits, default=0) < width]
        noise = PauliLindbladMap.from_sparse_list(inside, num_qubits=width)
    except (TypeError, ValueError, OverflowError) as error:
        raise TNNoiseError(f'rates must be terms such as ("XZ", [0, 1], 1e-3): {error}') from error
    return _profile(layers, graph, [bricks_from_rates(noise)] * len(layers), spam)


def realistic_noise(
    layers: LayersLike,
    *,
    pauli: float = 1.0,
    coherent: float = 1.0,
    relaxation: float = 1.0,
    spam: SPAM | None = None,
    physical_qubits: Sequence[int] | None = None,
    edges: Edges = None,
    seed: Seed = None,
) -> NoiseProfile:
    """A device with every common kind of error, different on each qubit and in each layer.

    The three scales change no random draw, so one seed gives one device at any strength.

    Args:
        layers: One circuit or a list.
        pauli: Scales Pauli rates that are drawn as in :func:`kyiv_noise`.
        coherent: Scales a rotation of each qubit about a random axis and a ZZ rotation of each
            coupler, all of 0.015 to 0.02 rad.
        relaxation: Scales each qubit's decay to 0, of 0.1% to 0.5% a layer.
        spam: By default 0.5% preparation error, and readout errors of 1% to 2% from 0 and of
            2% to 3% from 1.
        physical_qubits: The device's qubit for each site.
        edges: The couplers, as in :class:`NoiseProfile`.
        seed: Seeds all draws.
    """
    layers = check_layers(layers)
    graph = graph_of(layers, edges)
    rng = generator_from(seed)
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
            bricks.append(Brick((site,), decay @ expm(np.tensordot(angles, rotations, 1))))
        ptms = _kyiv(graph.singles, pauli, rng) | _kyiv(graph.couplers, pauli, rng)
        bricks += [Brick(site, ptms[site]) for site in graph.singles]
        for coupler in _couplers(layer, graph):
            zz = expm(coherent * rng.uniform(0.015, 0.02) * generator("H:ZZ"))
            bricks.append(Brick(coupler, ptms[coupler] @ zz))
        noise.append(bricks)
    spam = SPAM.from_readout_errors(readout, 0.005) if spam is None else spam
    return _profile(layers, graph, noise, spam, physical_qubits)


def _couplers(layer: Layer, graph: Graph) -> list[Sites]:
    """All couplers, in few sheets, of which the first has the layer's gates."""
    gates = set(layer.couplers)
    leading = graph.colour(min(gates, default=()))
    return sorted(
        graph.couplers, key=lambda c: (c not in gates, graph.colour(c) != leading, graph.colour(c))
    )


def _depolarizing(layer: Layer, graph: Graph, p: float) -> list[Brick]:
    _require_range("p", p, 1)
    if layer.num_qubits == 1:
        return [Brick((0,), np.diag([1] + [1.0 - p] * 3))]
    gates = set(layer.couplers)
    return [
        Brick(coupler, np.diag([1] + [1.0 - (p if coupler in gates else p / 2)] * 15))
        for coupler in _couplers(layer, graph)
    ]


def _kyiv(places: list[Sites], scale: float, rng: np.random.Generator) -> dict[Sites, np.ndarray]:
    """Random Pauli noise on each of some places of one size."""
    weight = max(map(len, places), default=1)
    zeros, mean, shape = KYIV_STATISTICS[weight]
    terms = [generator("S:" + "".join(letters)) for letters in product("XYZ", repeat=weight)]
    size = (len(places), len(terms))
    rates = rng.gamma(shape, mean / (1 - zeros) / shape, size) * (rng.random(size) > zeros)
    exponents = scale * np.minimum(rates, KYIV_LARGEST_RATE) @ [np.diag(term) for term in terms]
    return {sites: np.diag(np.exp(row)) for sites, row in zip(places, exponents, strict=True)}


def _profile(
    layers: Sequence[Layer],
    graph: Graph,
    noise: list[list[Brick]],
    spam: SPAM | None,
    physical_qubits: Sequence[int] | None = None,
) -> NoiseProfile:
    channels = [Channel(layers[0].num_qubits, bricks=merge(bricks)) for bricks in noise]
    return NoiseProfile(
        layers, channels, spam=spam, physical_qubits=physical_qubits, edges=graph.couplers
    )


def _require_range(name: str, value: object, largest: float) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= largest:
        raise TNNoiseError(f"{name} must be a number from 0 to {largest}, not {value!r}.")
