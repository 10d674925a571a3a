"""The local model of a layer that is any shallow circuit, applied once.

Two sheets of noise bricks follow the layer, as they do one sheet of gates. A further brick may
follow each gate that other gates come after.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import schur

from ...channels.generators import all_terms
from ...channels.parameters import Parameters, Slot
from ...channels.spam import SPAM
from ...layers import Layer
from ...numerics import mpo
from ...numerics.bricks import Brick, embed
from ...numerics.graph import Graph
from ...numerics.light_cone import LightCone
from ...numerics.lpdo import kraus_operators
from ...numerics.pauli import pauli_basis
from ...tomography.data import TomographyData
from ..diagnostics.fit_quality import FitQuality, reduced_chi_squared
from ..diagnostics.goodness import Verdict, too_few_to_hold_out
from ..diagnostics.held_out import HeldOut, folds_of, settings_of
from ..likelihood.shallow_likelihood import NoisyGate, ShallowLikelihood
from ..likelihood.site_windows import windows
from ..solver.layout import initial_parameters
from ..solver.newton import ROUGH, Likelihood

# The share of their Fisher diagonal that holds back rotations within a layer.
_DAMPING = 3e-3
# Moved to the end of the layer, the noise must still be an MPO that can be worked with.
_LARGEST_BOND = 256
# Error bars need a finer Fisher matrix than the first steps do.
_FINE_ROWS_PER_PARAMETER = 30


class ShallowModel:
    """A ``fitter.LocalModel``, with or without noise ``within`` the layers."""

    tolerance = 1e-2
    is_fisher_sampled = True

    def __init__(
        self, data: TomographyData, model: str, spam: SPAM | None, *, within: bool
    ) -> None:
        self.start, self._programs = shallow_model(data.frozen_layers, model, spam, within=within)
        self._layers = []
        for index, steps in enumerate(self._programs):
            own = data.select(settings_of(data, index))
            self._layers.append(ShallowLikelihood(own, steps, folds_of(own)))
            self._layers[-1].damping = _DAMPING * within
        self.parts: list[Likelihood] = list(self._layers)

    def is_too_deep(self) -> bool:
        channels = self.after_layers(self.start).channels()
        return any(mpo.largest_bond(c.num_qubits, c.bricks or ()) > _LARGEST_BOND for c in channels)

    def stages(self) -> Iterator[float]:
        yield ROUGH
        for layer in self._layers:
            layer.rows_per_parameter = _FINE_ROWS_PER_PARAMETER

    def wanted_terms(self, parameters: Parameters) -> dict[int, list[str]]:
        return {}

    def fold_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        return [layer.by_fold for layer in self._layers]

    def _held_out(self, without: Sequence[Parameters]) -> Iterator[HeldOut]:
        for index, layer in enumerate(self._layers):
            predicted = [np.empty_like(counts) for counts in layer.counts]
            for fold in np.unique(layer.folds):
                left_out = layer.folds == fold
                parts = layer.predict(without[fold], left_out)
                for whole, part in zip(predicted, parts, strict=True):
                    whole[left_out] = part
            yield HeldOut(layer.data, index, predicted)

    def held_out_losses(self, without: Sequence[Parameters]) -> np.ndarray:
        return np.concatenate([held_out.losses() for held_out in self._held_out(without)])

    def check(self, verdict: Verdict, fitted: Parameters, without: Sequence[Parameters]) -> None:
        per_site = len(fitted.values) / len(self._layers) / fitted.num_qubits
        for layer, held_out in zip(self._layers, self._held_out(without), strict=True):
            held_out.check(verdict, held_out.layer, per_site / len(layer.data))
            if too_few_to_hold_out(layer.data.depths).any():
                predicted = layer.predict(fitted, slice(None))
                for cone, *arrays in zip(layer.cones, layer.counts, predicted, strict=True):
                    verdict.compare_own(held_out.layer, cone.window, layer.data.depths, *arrays)

    def error_scale(self, quality: FitQuality) -> float:
        """The variances of a bad fit grow with the scatter of its data."""
        for layer in self._layers:
            layer.damping = 0
        return max(1.0, reduced_chi_squared(quality.checks) or 1) if quality.problems else 1.0

    def bootstrap_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        return []

    def after_layers(self, parameters: Parameters) -> Parameters:
        return after_layers(parameters, self._programs)


def split_gates(layer: Layer) -> tuple[list[Brick], list[Brick]]:
    """The gates that others come after, in time order, and the last sheet."""
    gates = layer.bricks
    latest = {site: index for index, gate in enumerate(gates) for site in gate.sites}
    is_last = [all(latest[site] == k for site in gate.sites) for k, gate in enumerate(gates)]
    inner = [gate for gate, last in zip(gates, is_last, strict=True) if not last]
    return inner, [gate for gate, last in zip(gates, is_last, strict=True) if last]


def shallow_model(
    layers: Sequence[Layer], model: str, spam: SPAM | None, *, within: bool
) -> tuple[Parameters, list[list[NoisyGate]]]:
    """Starting parameters and each layer's steps, with or without noise ``within`` the layer."""
    width = layers[0].num_qubits
    parts = [split_gates(layer) for layer in layers]
    outlines = [QuantumCircuit(width) for _ in layers]
    for outline, (_, last) in zip(outlines, parts, strict=True):
        for gate in last:
            if gate.width == 2:
                outline.cz(*gate.sites)
    sheets = initial_parameters(Graph.path(width), list(map(Layer, outlines)), model, spam)
    pair = QuantumCircuit(2)
    pair.cz(0, 1)
    template = initial_parameters(Graph.path(2), [Layer(pair)], model, SPAM.ideal(2))
    slots = list(sheets.slots)
    programs = []
    for index, (inner, last) in enumerate(parts):
        steps = []
        for gate in inner:
            # A Pauli channel stays one only when it is moved past Clifford gates.
            noisy = within and (model != "pauli" or _is_clifford(inner + last))
            steps.append(NoisyGate(gate, len(slots) if noisy else None))
            if noisy:
                slots.append(template.slots[0]._replace(layer=index, sites=gate.sites))
        for number, slot in enumerate(sheets.slots):
            if slot.layer == index:
                inside = [gate for gate in last if set(gate.sites) <= set(slot.sites)]
                last = [gate for gate in last if not set(gate.sites) <= set(slot.sites)]
                steps.append(NoisyGate(Brick(slot.sites, embed(inside, slot.sites)), number))
        programs.append(steps)
    added = np.tile(template.values, len(slots) - len(sheets.slots))
    values = np.insert(sheets.values, sheets.spam_span.start, added)
    blank = np.zeros((0, len(values)))
    return replace(sheets, slots=tuple(slots), values=values, factor=blank), programs


def require_shallow(layer: Layer) -> None:
    """Refuse a layer whose light cones are too large to contract."""
    _, (steps,) = shallow_model([layer], "pauli", SPAM.ideal(layer.num_qubits), within=False)
    for sites in windows(layer.num_qubits):
        LightCone([step.gate.sites for step in steps], sites)


def _is_clifford(gates: Sequence[Brick]) -> bool:
    return all(np.allclose(gate.ptm, gate.ptm.round()) for gate in gates)


def after_layers(parameters: Parameters, programs: Sequence[Sequence[NoisyGate]]) -> Parameters:
    """The same noise as channels that follow the ideal layers.

    Noise within a layer gets there by undoing the later gates and applying them again.
    """
    slots: list[Slot] = []
    values, columns = [], []

    def add_gate(layer: int, gate: Brick, sign: int) -> None:
        terms, angles = _rotation(gate)
        slots.append(Slot(layer, gate.sites, terms))
        values.append(sign * angles)
        columns.append(np.zeros((len(parameters.factor), len(angles))))

    for layer, steps in enumerate(programs):
        noisy: set[int] = set()
        redone = []
        for number, (gate, slot) in enumerate(steps):
            if noisy & set(gate.sites) and not np.allclose(gate.ptm, np.eye(len(gate.ptm))):
                redone.append(number)
            if slot is not None or redone[-1:] == [number]:
                noisy.update(gate.sites)
        for number in reversed(redone):
            add_gate(layer, steps[number].gate, -1)
        for number, (gate, slot) in enumerate(steps):
            if number in redone:
                add_gate(layer, gate, 1)
            if slot is not None:
                slots.append(parameters.slots[slot]._replace(layer=layer))
                values.append(parameters.values[parameters.spans[slot]])
                columns.append(parameters.factor[:, parameters.spans[slot]])
    return replace(
        parameters,
        slots=tuple(slots),
        values=np.concatenate([*values, parameters.values[parameters.spam_span]]),
        factor=np.hstack([*columns, parameters.factor[:, parameters.spam_span]]),
    )


def _rotation(gate: Brick) -> tuple[tuple[str, ...], np.ndarray]:
    """A unitary brick as the terms and angles of one rotation."""
    triangle, vectors = schur(kraus_operators(gate)[0], output="complex")
    hamiltonian = (vectors * -np.angle(np.diag(triangle))) @ vectors.conj().T
    angles = 2 * np.einsum("pab,ba->p", pauli_basis(gate.width)[1:], hamiltonian).real
    terms = tuple("G" + term[1:] for term in all_terms(gate.width) if term[0] == "H")
    return terms, angles / len(vectors)
