"""Cut a circuit into layers of two-qubit gates, with sheets of one-qubit gates between them."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterExpression
from qiskit.exceptions import QiskitError

from ..channels.layer import check_chain
from ..errors import TNNoiseError, TNNoiseWarning
from .equivalents import UNIFIED, two_qubit_gates, unified
from .events import BARRIER, Catalog, Event, Timeline
from .gates import Placed, Run, unitary_of
from .native import Device
from .patterns import Pattern, cover
from .reading import FlatCircuit, find_chain, flatten, require_on_chain
from .scheduling import Step, Track, schedule


@dataclass(frozen=True, eq=False, repr=False)
class LayeredCircuit:
    """A circuit as ``sheet, layer, sheet, ..., layer, sheet``, up to a global phase.

    Attributes:
        physical_qubits: The circuit's qubit at each site of the chain.
        layers: The distinct layers. Qubit i of a layer is site i.
        known: For each layer, its index among the known layers, or None.
        sequence: The index of the layer at each step.
        parameters: The circuit's parameters, in the order that :meth:`sheets` takes them.
        measurements: The physical qubit that each classical bit read at the end.
        runs: The circuit's own one-qubit gates, by sheet and site.
        patterns: For each step, the one-qubit gates that its layer brings along.
    """

    physical_qubits: tuple[int, ...]
    layers: list[QuantumCircuit]
    known: list[int | None]
    sequence: list[int]
    parameters: tuple[Parameter, ...]
    measurements: dict[int, int]
    runs: list[list[Run]]
    patterns: list[Pattern]

    def sheets(self, parameter_values: ArrayLike | Mapping | None = None) -> np.ndarray:
        """The one-qubit unitaries before each layer and after the last.

        Args:
            parameter_values: Shape ``(..., len(parameters))``, or a value for each parameter.

        Returns:
            Shape ``(..., len(sequence) + 1, sites, 2, 2)``.
        """
        values = self._checked(parameter_values)
        batch = values.shape[:-1]
        rows = [
            dict(zip(self.parameters, values[at].tolist(), strict=True)) for at in np.ndindex(batch)
        ]
        sheets = np.empty((len(rows), len(self.runs), len(self.physical_qubits), 2, 2), complex)
        for time, site in np.ndindex(sheets.shape[1:3]):
            total = np.eye(2, dtype=complex)
            for gate in self.runs[time][site]:
                total = _matrices(gate, rows) @ total
            sheets[:, time, site] = total
        for time, pattern in enumerate(self.patterns):
            sheets[:, time] = pattern.first.conj().mT @ sheets[:, time]
            sheets[:, time + 1] = sheets[:, time + 1] @ pattern.last.conj().mT
        return sheets.reshape(*batch, *sheets.shape[1:])

    def _checked(self, given: Any) -> np.ndarray:
        names = [parameter.name for parameter in self.parameters]
        if isinstance(given, Mapping):
            given = [given.get(p, given.get(p.name, np.nan)) for p in self.parameters]
        try:
            values = np.atleast_1d(np.asarray(() if given is None else given, dtype=float))
        except (TypeError, ValueError) as error:
            raise TNNoiseError(f"The values of {names} must be real numbers.") from error
        if values.shape[-1] != len(names) or not np.isfinite(values).all():
            raise TNNoiseError(
                f"The circuit has {len(names)} unbound parameters {names[:8]}. Give one finite "
                f"value for each; got an array of shape {values.shape}."
            )
        return values

    def __repr__(self) -> str:
        return (
            f"<LayeredCircuit: {len(self.sequence)} steps of {len(self.layers)} distinct layers "
            f"on qubits {list(self.physical_qubits)}>"
        )


def _matrices(gate: Instruction, rows: Sequence[dict[Parameter, float]]) -> np.ndarray:
    if not gate.is_parameterized():
        return unitary_of(gate)
    matrices = np.empty((len(rows), 2, 2), dtype=complex)
    for index, row in enumerate(rows):
        angles = (p.bind_all(row) if isinstance(p, ParameterExpression) else p for p in gate.params)
        try:
            bound = gate.base_class(*angles)
        except (ArithmeticError, QiskitError, TypeError, ValueError) as error:
            raise TNNoiseError(
                f"The angles {[str(p) for p in gate.params]} of {gate.name!r} are not real and "
                "finite at these parameter values. Give other values."
            ) from error
        matrices[index] = unitary_of(bound)
    return matrices


def cut_circuit(
    circuit: QuantumCircuit,
    *,
    physical_qubits: Sequence[int] | None = None,
    known_layers: Sequence[QuantumCircuit] = (),
    backend: Any = None,
) -> LayeredCircuit:
    """Cut a circuit into as few distinct layers as can be found, without crossing a barrier.

    Args:
        circuit: A unitary circuit on a chain, with or without final measurements.
        physical_qubits: The chain; by default it is read from the circuit.
        known_layers: Layers on that chain to cut into where possible.
        backend: A backend or target. With it, known layers are also recognised in its own gates.
    """
    device = Device.of(backend)
    flat = flatten(circuit, device.seconds)
    (flat,), chain = on_one_chain([flat], physical_qubits, device)
    return cut_flat(flat, chain, known_layers, device)


def cut_flat(
    flat: FlatCircuit,
    chain: tuple[int, ...],
    known_layers: Sequence[QuantumCircuit],
    device: Device,
) -> LayeredCircuit:
    """:func:`cut_circuit` for a circuit that has been read, and is known to lie on the chain."""
    catalog = Catalog(len(chain))
    known = known_patterns(known_layers, chain, catalog, device)
    if any(layer.name == UNIFIED for layer in known_layers):
        gates = (gate for layer in known_layers for gate in two_qubit_gates(flatten(layer)))
        flat = unified(flat, (Placed(op, (chain[a], chain[b])) for op, (a, b) in gates))
    timeline = catalog.timeline(flat, chain, waits=True)
    patterns = _cut(timeline, known, catalog, len(known_layers))
    if known_layers and any(pattern.layer >= len(known_layers) for pattern in patterns):
        bare = catalog.timeline(flat, chain, waits=False)
        if len(bare.events) < len(timeline.events):
            timeline, patterns = bare, _cut(bare, known, catalog, len(known_layers))
            warnings.warn(
                "The circuit's delays are left out, because the learned layers do not hold them. "
                "The ideal result is the same. To keep them, learn the noise for this circuit.",
                TNNoiseWarning,
                stacklevel=3,
            )
    used = {pattern.layer: pattern for pattern in patterns}
    indices = sorted(used)
    return LayeredCircuit(
        physical_qubits=chain,
        layers=[
            known_layers[i] if i < len(known_layers) else catalog.layer(used[i].steps[0])
            for i in indices
        ],
        known=[i if i < len(known_layers) else None for i in indices],
        sequence=[indices.index(pattern.layer) for pattern in patterns],
        parameters=flat.parameters,
        measurements=flat.measurements,
        runs=_runs(timeline, patterns),
        patterns=patterns,
    )


def on_one_chain(
    circuits: Sequence[FlatCircuit], physical_qubits: Sequence[int] | None, device: Device
) -> tuple[list[FlatCircuit], tuple[int, ...]]:
    """The circuits, once they are known to lie on the given chain or on one found for them."""
    if physical_qubits is None:
        return list(circuits), find_chain(circuits, device.target)
    chain = check_chain(physical_qubits)
    circuits = [flat.without_decoupling_beyond(chain) for flat in circuits]
    for flat in circuits:
        require_on_chain(flat, chain)
    return circuits, chain


def known_patterns(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], catalog: Catalog, device: Device
) -> list[Pattern]:
    """Each layer as written and as the device runs it, with its delays and without."""
    exact, loose = [], []
    for index, layer in enumerate(layers):
        if layer.num_qubits != len(chain):
            raise TNNoiseError(
                f"Known layer {index} has {layer.num_qubits} qubits, but the chain {list(chain)} "
                f"has {len(chain)}. Give the physical_qubits that it was learned on."
            )
        native = device.translate(layer, chain)
        for form in [layer] if native is layer else [layer, native]:
            flat = flatten(form)
            full, bare = (catalog.timeline(flat, range(len(chain)), waits=w) for w in (True, False))
            exact.append(Pattern.from_timeline(index, full, catalog))
            if len(bare.events) < len(full.events):
                loose.append(Pattern.from_timeline(index, bare, catalog))
    return exact + loose


def split_tracks(timeline: Timeline) -> list[Track]:
    """The stretches between barriers across the whole chain."""
    width = len(timeline.after)
    stretches: list[list[Event]] = [[]]
    for event in timeline.events:
        if event.kind == BARRIER and len(event.sites) == width:
            stretches.append([])
        else:
            stretches[-1].append(event)
    return [Track(events, width) for events in stretches if events]


def _cut(
    timeline: Timeline, known: Sequence[Pattern], catalog: Catalog, num_known: int
) -> list[Pattern]:
    """The pattern of each step. New layers are numbered from ``num_known``."""
    if any(len(pattern.steps) > 1 for pattern in known) and (
        whole := cover(Track(timeline.events, catalog.num_sites), known)
    ):
        return whole  # a layer of several steps may have barriers inside
    by_step = {p.steps[0]: p for p in reversed(known) if len(p.steps) == 1}
    tracks = split_tracks(timeline)
    covers = [_cover_briefly(track, by_step) for track in tracks]
    rest = [track for track, steps in zip(tracks, covers, strict=True) if steps is None]
    if known:
        # Missing layers are assembled or refused, so their number matters less than the depth.
        planned = [
            min(track.parallel_schedules(), key=lambda s: (len(s), len(set(s) - by_step.keys())))
            for track in rest
        ]
    else:
        planned = schedule(rest)
    identity = np.tile(np.eye(2, dtype=complex), (catalog.num_sites, 1, 1))
    patterns = []
    for steps in covers:
        for step in planned.pop(0) if steps is None else steps:
            if step not in by_step:
                by_step[step] = Pattern(num_known, (step,), {}, identity, identity)
                num_known += 1
            patterns.append(by_step[step])
    return patterns


def _cover_briefly(track: Track, layers: Mapping[Step, Pattern]) -> list[Step] | None:
    if not layers:
        return None
    options = [steps for steps in track.parallel_schedules() if set(steps) <= layers.keys()]
    if (found := track.cover(layers)) is not None:
        options.append(found)
    return min(options, key=len, default=None)


def _runs(timeline: Timeline, patterns: Sequence[Pattern]) -> list[list[Run]]:
    """Put each one-qubit gate into the last sheet before the next event on its site."""
    width = len(timeline.after)
    track = Track(timeline.events, width)
    runs: list[list[Run]] = [[[] for _ in range(width)] for _ in range(len(patterns) + 1)]
    position, barriers = track.advance((0,) * width, ())
    for _, sites, before in (track.events[index] for index in barriers):
        for site, run in zip(sites, before, strict=True):
            runs[0][site] += run
    for time, pattern in enumerate(patterns):
        passed = []
        for step in pattern.steps:
            ready = track.ready_kinds(position)
            indices = [ready[kind] for kind in step]
            position, barriers = track.advance(position, indices)
            passed += indices + barriers
        remaining = Counter(site for step in pattern.steps for k in step for site in track.sites[k])
        begun: set[int] = set()
        for kind, sites, before in (track.events[index] for index in passed):
            for site, run in zip(sites, before, strict=True):
                if not remaining[site]:
                    runs[time + 1][site] += run
                elif site not in begun:  # gates between the layer's events are the layer's own
                    runs[time][site] += run
                if kind != BARRIER:
                    begun.add(site)
                    remaining[site] -= 1
    for site, run in enumerate(timeline.after):
        runs[-1][site] += run
    return runs
