"""Twirled noise in the formats of other tools, with a statement of what is lost."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from ..channels.channel import Channel, are_on_a_chain
from ..channels.marginals import marginals
from ..channels.profile import NoiseProfile, require_profile
from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.definitions import is_standard
from ..numerics import mpo
from ..numerics.bricks import Brick
from ..numerics.pauli import LETTERS, commutation
from ..tables import Table
from .learner_results import is_before, moved_through

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel


@dataclass(frozen=True, repr=False)
class Export:
    """Noise for another tool. It prints the statement of what was dropped.

    Attributes:
        noise: A list with one ``PauliLindbladMap`` for each layer, or an Aer ``NoiseModel``.
        qubits: The profile's physical qubits in ascending order. Qubit k of a map is ``qubits[k]``.
        distances: For each layer, Delta between its channel and what was exported.
        statement: The same as a table, with the largest errors that were dropped.
    """

    noise: list[PauliLindbladMap] | NoiseModel
    qubits: tuple[int, ...]
    distances: tuple[float, ...]
    statement: Table

    def __repr__(self) -> str:
        return repr(self.statement)

    def _repr_html_(self) -> str:
        return self.statement._repr_html_()


def to_pauli_lindblad(profile: NoiseProfile, *, noise_site: str = "after") -> Export:
    """Each layer's Pauli twirl, on the profile's qubits in ascending order as IBM's tools expect.

    Args:
        profile: The noise.
        noise_site: Whether the maps are to act ``"after"`` or ``"before"`` their layers.
    """
    require_profile(profile)
    before = is_before(noise_site)
    qubits = sorted(profile.physical_qubits)
    channels = profile.channels
    is_chain = are_on_a_chain(profile.graph, channels)
    if before and is_chain:
        channels = list(map(_moved_before, channels, profile.frozen_layers))
    twirled = [channel.to_pauli_lindblad() for channel in channels]
    kept = list(map(Channel.from_pauli_lindblad, twirled))
    if before and not is_chain:
        # Each term moves whole, and may then span up to four qubits.
        twirled = [
            moved_through(noise, layer.to_circuit().inverse())
            for noise, layer in zip(twirled, profile.frozen_layers, strict=True)
        ]
    maps = []
    for noise in twirled:
        terms = [
            (letters, [qubits.index(profile.physical_qubits[site]) for site in sites], rate)
            for letters, sites, rate in noise.to_sparse_list()
        ]
        maps.append(PauliLindbladMap.from_sparse_list(terms, num_qubits=len(qubits)))
    notes = [f"The maps act {noise_site} their layers. They hold no SPAM and no error bars."]
    if lowest := min(0, *(noise.rates.min(initial=0) for noise in maps)):
        notes.append(f"Some rates are negative, down to {lowest:.1e}: the twirl has longer terms.")
    return _export(profile, maps, tuple(map(Channel.distance, channels, kept)), notes)


def to_noise_model(profile: NoiseProfile) -> Export:
    """An Aer ``NoiseModel`` with twirled noise after each two-qubit gate, and readout errors.

    A noise model knows gates, not layers. A gate gets what its layer's noise does to its two
    qubits, averaged over the layers that have it. ``simulation.ProfileSimulator`` drops nothing.
    """
    from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

    require_profile(profile)
    found = defaultdict(list)
    gates = [_gates(profile, index) for index in range(len(profile.channels))]
    for channel, own in zip(profile.channels, gates, strict=True):
        places = [tuple(sorted(sites)) for _, sites in own]
        for gate, ptm in zip(own, marginals(channel, places), strict=True):
            found[gate].append(ptm.diagonal())
    fidelities = {gate: np.mean(diagonals, axis=0) for gate, diagonals in found.items()}
    model = NoiseModel(basis_gates=["id", "rz", "sx", "x", *sorted({name for name, _ in found})])
    for (name, sites), diagonal in fidelities.items():
        weights = np.maximum(commutation(2) @ diagonal, 0)
        # A label's last letter acts on the gate's first qubit.
        labels = [b + a if sites[0] < sites[1] else a + b for a, b in product(LETTERS, repeat=2)]
        error = pauli_error(list(zip(labels, weights / weights.sum(), strict=True)))
        model.add_quantum_error(error, name, [profile.physical_qubits[site] for site in sites])
    readout = np.clip(profile.spam.readout_errors, 0, 1)
    for qubit, (up, down) in zip(profile.physical_qubits, readout, strict=True):
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    bricks = {gate: Brick(tuple(sorted(gate[1])), np.diag(f)) for gate, f in fidelities.items()}
    kept = [Channel(profile.num_qubits, bricks=[bricks[gate] for gate in own]) for own in gates]
    notes = [
        "Also dropped: noise on idle qubits, correlations between gates, and preparation errors.",
        "simulation.ProfileSimulator runs the whole profile on Aer.",
    ]
    return _export(profile, model, tuple(map(Channel.distance, profile.channels, kept)), notes)


def _moved_before(channel: Channel, layer: Layer) -> Channel:
    """The noise before the layer that equals ``channel`` after it."""
    gates = mpo.from_bricks(layer.num_qubits, layer.bricks)
    undone = mpo.transposed(gates)
    noisy = mpo.compress(mpo.multiply(channel.to_arrays(), gates))
    return Channel(layer.num_qubits, mpo_tensors=mpo.compress(mpo.multiply(undone, noisy)))


def _gates(profile: NoiseProfile, index: int) -> list[tuple[str, tuple[int, ...]]]:
    """The layer's two-qubit gates, if its noise directly follows them."""
    used = set[int]()
    gates: list[tuple[str, tuple[int, ...]]] = []
    for operation, sites in profile.frozen_layers[index].operations:
        name = operation.name
        if name in ("barrier", "delay", "id"):
            continue
        if used.intersection(sites) or (len(sites) > 1 and not is_standard(operation)):
            raise TNNoiseError(
                f"A noise model needs layers that end in one sheet of standard gates, but layer "
                f"{index} has {name} on qubits {[profile.physical_qubits[s] for s in sites]}. "
                "Use simulation.ProfileSimulator."
            )
        if len(sites) == 2:
            gates.append((name, sites))
            used.update(sites)
    return gates


def _export(
    profile: NoiseProfile,
    noise: list[PauliLindbladMap] | NoiseModel,
    distances: tuple[float, ...],
    notes: list[str],
) -> Export:
    errors = profile.errors()
    ideal = Channel(profile.num_qubits, bricks=[])
    rows = []
    for index, channel in enumerate(profile.channels):
        lost = [term for term in errors.select(layer=index) if term.kind != "pauli"][:2]
        largest = [f"{t.kind} {t.label} on {list(t.qubits)}: {t.value:.2g}" for t in lost]
        sizes = (f"{distances[index]:.1e}", f"{channel.distance(ideal):.1e}")
        rows.append((str(index), *sizes, "; ".join(largest) or "none"))
    statement = Table(
        "Twirling dropped the coherent and non-unital part of each error",
        ("layer", "Delta to export", "Delta to no noise", "largest errors that were twirled"),
        rows,
        ["The export describes the device only in circuits that are Pauli-twirled.", *notes],
    )
    return Export(noise, tuple(sorted(profile.physical_qubits)), distances, statement)
