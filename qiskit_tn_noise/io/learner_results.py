"""Pauli-Lindblad noise of a device's layers, as IBM's learners give it, on chosen qubits."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Qubit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, PauliLindbladMap, PauliList

from ..channels.channel import Channel
from ..channels.spam import SPAM
from ..errors import TNNoiseError, TNNoiseWarning
from ..layers import Layer
from ..layers.definitions import MAX_LAYER_EXPANSION, check_expansion
from ..layers.sites import check_chain
from ..numerics.graph import Graph, Sites


class LearnedLayer(NamedTuple):
    """A circuit and its noise, whose qubit k is the device's ``qubits[k]``."""

    circuit: QuantumCircuit
    qubits: Sequence[int]
    noise: PauliLindbladMap


def learner_layers(
    result: object, instructions: Sequence[CircuitInstruction] | None
) -> list[LearnedLayer]:
    """The layers of either learner's result, which is known by its attributes alone."""
    entries: Any = (
        result.get("data") if isinstance(result, Mapping) else getattr(result, "data", result)
    )
    is_list = isinstance(entries, Iterable) and not isinstance(entries, str | LearnedLayer)
    entries = list(entries) if is_list else [entries]
    if entries and all(isinstance(entry, LearnedLayer) for entry in entries):
        return entries
    if entries and all(hasattr(entry, "to_pauli_lindblad_map") for entry in entries):
        if instructions is None or len(instructions) != len(entries):
            raise TNNoiseError(
                "A NoiseLearnerV3 result does not hold its layers. Pass as instructions the "
                f"{len(entries)} boxes that the learner ran."
            )
        return [
            LearnedLayer(*_unbox(box), entry.to_pauli_lindblad_map())
            for box, entry in zip(instructions, entries, strict=True)
        ]
    if not entries or not all(hasattr(e, "circuit") and hasattr(e, "error") for e in entries):
        raise TNNoiseError(
            f"Expected a noise learner's result or a non-empty list of its layers, not this "
            f"{type(result).__name__}. For a saved result, use io.read_noise_learner()."
        )
    for index, entry in enumerate(entries):
        if entry.error is None:
            raise TNNoiseError(f"The noise of layer {index} was not learned. Leave that layer out.")
    return [
        LearnedLayer(
            entry.circuit, entry.qubits, rates_map(entry.error.generators, entry.error.rates)
        )
        for entry in entries
    ]


def learner_metadata(result: object) -> dict[str, Any]:
    found = (
        result.get("metadata") if isinstance(result, Mapping) else getattr(result, "metadata", 0)
    )
    backend = found.get("backend") if isinstance(found, Mapping) else None
    return {"backend": backend} if isinstance(backend, str) else {}


def rates_map(generators: PauliList, rates: Iterable[float]) -> PauliLindbladMap:
    """The map of generators, whose signs have no effect."""
    labels = PauliList.from_symplectic(generators.z, generators.x).to_labels()
    return PauliLindbladMap.from_list(
        list(zip(labels, map(float, rates), strict=True)), num_qubits=generators.num_qubits
    )


def moved_through(noise: PauliLindbladMap, circuit: QuantumCircuit) -> PauliLindbladMap:
    """The noise after a Clifford circuit that equals ``noise`` before it."""
    try:
        clifford = Clifford(circuit)
    except QiskitError as error:
        raise TNNoiseError(
            'Pauli noise can change sides only on a Clifford layer. Use noise_site="after".'
        ) from error
    if not len(noise):
        return noise
    generators = noise.get_qubit_sparse_pauli_list_copy().to_pauli_list()
    return rates_map(generators.evolve(clifford, frame="s"), noise.rates)


def is_before(noise_site: str) -> bool:
    if noise_site not in ("before", "after"):
        raise TNNoiseError(f'noise_site must be "before" or "after", not {noise_site!r}.')
    return noise_site == "before"


class ImportedNoise(NamedTuple):
    """A learner's result on some qubits. ``notes`` say what the cut assumed."""

    layers: list[Layer]
    channels: list[Channel]
    edges: list[Sites]
    readout: SPAM | None
    notes: list[str]


def cut_to_qubits(
    learned: Sequence[LearnedLayer], physical_qubits: Sequence[int], noise_site: str
) -> ImportedNoise:
    before = is_before(noise_site)
    chain = check_chain(physical_qubits)
    if absent := [q for q in chain if not any(q in entry.qubits for entry in learned)]:
        raise TNNoiseError(f"The learner did not cover the qubits {absent}. Choose other ones.")
    layers, channels, readout, cut, unseen = [], [], None, [], []
    pairs = []
    for index, (circuit, qubits, noise) in enumerate(learned):
        if not circuit.num_qubits == len(qubits) == noise.num_qubits:
            raise TNNoiseError(f"The circuit, qubits and noise of layer {index} differ in width.")
        check_expansion(circuit, MAX_LAYER_EXPANSION, exact=True)
        sites = {k: chain.index(qubit) for k, qubit in enumerate(qubits) if qubit in chain}
        measures = "measure" in circuit.count_ops()
        channel = _restrict(
            moved_through(noise, circuit) if before and not measures else noise, sites, len(chain)
        )
        if missing := [qubit for qubit in chain if qubit not in qubits]:
            unseen.append(f"{missing} in layer {index}")
        if measures:
            labels = (
                "I" * (len(chain) - 1 - site) + "Z" + "I" * site for site in range(len(chain))
            )
            flips = [(1 - channel.ptm_element(label, label)) / 2 for label in labels]
            readout = SPAM.from_readout_errors(np.c_[flips, flips])
            continue
        layer, leaving = _cut_gates(circuit, qubits, sites, len(chain))
        # A term at the rate 0 still says that its qubits are neighbours.
        supports = ([sites.get(k) for k in term[1]] for term in noise.to_sparse_list())
        pairs += [cast(list[int], support) for support in supports if None not in support]
        pairs += map(list, layer.couplers)
        layers.append(layer)
        channels.append(channel)
        cut += [f"{pair} in layer {index}" for pair in leaving]
    notes = []
    if cut:
        notes.append(
            f"Gates that leave the chosen qubits were dropped, but not their noise: {_few(cut)}."
        )
    if unseen:
        notes.append(f"No noise was learned, and none is assumed, for qubits {_few(unseen)}.")
    for note in notes:
        warnings.warn(note, TNNoiseWarning, stacklevel=3)
    return ImportedNoise(
        layers, channels, Graph.covering(len(chain), pairs).couplers, readout, notes
    )


def _few(items: list[str]) -> str:
    return "; ".join(items[:6]) + f" and {len(items) - 6} more" * (len(items) > 6)


def _restrict(noise: PauliLindbladMap, sites: Mapping[int, int], width: int) -> Channel:
    """Tracing out the other qubits leaves each term's part on these, at the same rate."""
    terms = []
    for letters, qubits, rate in noise.to_sparse_list():
        kept = {sites[q]: letter for letter, q in zip(letters, qubits, strict=True) if q in sites}
        if kept:
            terms.append(("".join(kept.values()), list(kept), rate))
    return Channel.from_pauli_lindblad(PauliLindbladMap.from_sparse_list(terms, num_qubits=width))


def _cut_gates(
    circuit: QuantumCircuit, qubits: Sequence[int], sites: Mapping[int, int], width: int
) -> tuple[Layer, list[list[int]]]:
    """The gates on the sites, and the physical qubits of those that leave them."""
    layer = QuantumCircuit(width)
    leaving = []
    for item in circuit.data:
        indices = [circuit.find_bit(qubit).index for qubit in item.qubits]
        inside = [sites[k] for k in indices if k in sites]
        if item.name == "barrier" or not inside:
            continue
        if len(inside) == len(indices):
            layer.append(item.operation, inside)
        else:
            leaving.append([int(qubits[k]) for k in indices])
    return Layer(layer), leaving


def _unbox(box: CircuitInstruction) -> tuple[QuantumCircuit, list[int]]:
    """A box without its dressing of one-qubit gates, on its qubits in ascending order."""
    if not isinstance(getattr(box, "operation", None), BoxOp):
        raise TNNoiseError("instructions must be the boxes that NoiseLearnerV3 ran.")
    # An instruction has no circuit to ask for its qubits' indices.
    physical = [qubit._index for qubit in box.qubits]
    if None in physical or len(set(physical)) < len(physical):
        raise TNNoiseError("The boxes must come from a circuit that was transpiled for the device.")
    body = box.operation.body
    qubits = sorted(physical)
    place = dict(zip(body.qubits, map(qubits.index, physical), strict=True))
    on_right = any(getattr(a, "dressing", None) == "right" for a in box.operation.annotations)
    step = -1 if on_right else 1
    reached = set[Qubit]()
    kept = []
    for item in list(body.data)[::step]:
        if len(item.qubits) > 1 or item.name == "measure" or reached.issuperset(item.qubits):
            reached.update(item.qubits)
            kept.append(item)
    circuit = QuantumCircuit(len(qubits), body.num_clbits)
    for item in kept[::step]:
        clbits = [body.find_bit(clbit).index for clbit in item.clbits]
        circuit.append(item.operation, [place[qubit] for qubit in item.qubits], clbits)
    return circuit, qubits
