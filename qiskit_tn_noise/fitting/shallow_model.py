"""The local model of a layer that is any shallow circuit, and its likelihood at depth 1.

Two sheets of noise bricks follow the layer, as they do one sheet of gates. A further brick may
follow each gate that other gates come after.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import schur

from ..channels.bricks import Brick, embed
from ..channels.layer import layer_bricks
from ..channels.lpdo import kraus_operators
from ..channels.parameters import Parameters, Slot
from ..channels.pauli import pauli_basis
from ..channels.spam import SPAM
from ..channels.terms import all_terms
from ..tomography.data import TomographyData
from .layout import families, initial_parameters, spam_indices
from .light_cone import FLOOR, LightCone, given_overlap, window_losses, windows
from .mpo_kernel import input_states
from .newton import Slope
from .sparse_matrix import Block
from .threads import thread_map


class Step(NamedTuple):
    """An ideal brick, which may be the identity, and the slot of the noise that follows it."""

    gate: Brick
    slot: int | None


def split_gates(layer: QuantumCircuit) -> tuple[list[Brick], list[Brick]]:
    """The gates that others come after, in time order, and the last sheet."""
    gates = layer_bricks(layer)
    latest = {site: index for index, gate in enumerate(gates) for site in gate.sites}
    is_last = [all(latest[site] == k for site in gate.sites) for k, gate in enumerate(gates)]
    inner = [gate for gate, last in zip(gates, is_last, strict=True) if not last]
    return inner, [gate for gate, last in zip(gates, is_last, strict=True) if last]


def shallow_model(
    layers: Sequence[QuantumCircuit], model: str, spam: SPAM | None, *, within: bool
) -> tuple[Parameters, list[list[Step]]]:
    """Starting parameters and each layer's steps, with or without noise ``within`` the layer."""
    width = layers[0].num_qubits
    parts = [split_gates(layer) for layer in layers]
    outlines = [QuantumCircuit(width) for _ in layers]
    for outline, (_, last) in zip(outlines, parts, strict=True):
        for gate in last:
            if gate.width == 2:
                outline.cz(*gate.sites)
    sheets = initial_parameters(width, outlines, model, spam)
    pair = QuantumCircuit(2)
    pair.cz(0, 1)
    template = initial_parameters(2, [pair], model, SPAM.ideal(2))
    slots, programs = list(sheets.slots), []
    for index, (inner, last) in enumerate(parts):
        steps = []
        for gate in inner:
            # A Pauli channel stays one only when it is moved past Clifford gates.
            noisy = within and (model != "pauli" or _is_clifford(inner + last))
            steps.append(Step(gate, len(slots) if noisy else None))
            if noisy:
                slots.append(template.slots[0]._replace(layer=index, site=gate.site))
        for number, slot in enumerate(sheets.slots):
            if slot.layer == index:
                tile = Brick(slot.site, np.eye(4**slot.width))
                for gate in [g for g in last if set(g.sites) <= set(tile.sites)]:
                    tile = Brick(slot.site, embed(gate, slot.site, slot.width) @ tile.ptm)
                    last = [other for other in last if other is not gate]
                steps.append(Step(tile, number))
        programs.append(steps)
    added = np.tile(template.values, len(slots) - len(sheets.slots))
    values = np.insert(sheets.values, sheets.spam_span.start, added)
    blank = np.zeros((0, len(values)))
    return replace(sheets, slots=tuple(slots), values=values, factor=blank), programs


def require_shallow(layer: QuantumCircuit) -> None:
    """Refuse a layer whose light cones are too large to contract."""
    _, (steps,) = shallow_model([layer], "pauli", SPAM.ideal(layer.num_qubits), within=False)
    for sites in windows(layer.num_qubits):
        LightCone([step.gate.sites for step in steps], sites)


def _is_clifford(gates: Sequence[Brick]) -> bool:
    return all(np.allclose(gate.ptm, gate.ptm.round()) for gate in gates)


def after_layers(parameters: Parameters, programs: Sequence[Sequence[Step]]) -> Parameters:
    """The same noise as channels that follow the ideal layers.

    Noise within a layer gets there by undoing the later gates and applying them again.
    """
    slots: list[Slot] = []
    values, columns = [], []

    def add_gate(layer: int, gate: Brick, sign: int) -> None:
        terms, angles = _rotation(gate)
        slots.append(Slot(layer, gate.site, gate.width, terms))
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


class ShallowLikelihood:
    """The likelihood of one layer's depth-1 data, from the outcomes of windows.

    Attributes:
        rows_per_parameter: The Fisher matrix is averaged over this many random scores a parameter.
        damping: The share of its diagonal that is added for rotations. One before a gate acts as
            some other after it, and undamped steps run far along such flat, curved valleys.
        by_fold: The last gradient, from the settings of each fold.
    """

    def __init__(self, data: TomographyData, steps: Sequence[Step], folds: np.ndarray) -> None:
        self.data, self.folds, self._steps = data, folds, steps
        places = [step.gate.sites for step in steps]
        self.cones = [LightCone(places, sites) for sites in windows(data.num_qubits)]
        self.counts = [data.shots.histogram(cone.window) for cone in self.cones]
        self.rows_per_parameter, self.damping = 8, 0.0
        self.by_fold = np.zeros((0, 0))
        self._blocks: list[Block] = []
        self._loss: tuple[Parameters, float] | None = None
        self._rng = np.random.default_rng(0)

    def _inputs(self, parameters: Parameters) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        spam, noise = parameters.spam(), parameters.bricks()
        ptms = [gate.ptm if k is None else noise[k].ptm @ gate.ptm for gate, k in self._steps]
        effects = spam.povms[np.arange(spam.num_qubits), self.data.bases]
        return input_states(self.data.settings, spam), ptms, effects

    def predict(self, parameters: Parameters, which: np.ndarray | slice) -> list[np.ndarray]:
        """Each window's probabilities for some settings."""
        states, ptms, effects = self._inputs(parameters)
        states, effects = states[which], effects[which]
        return list(thread_map(lambda cone: cone.probabilities(states, ptms, effects), self.cones))

    def loss(self, parameters: Parameters) -> float:
        if self._loss is None or self._loss[0] is not parameters:
            parts = zip(self.cones, self.counts, self.predict(parameters, slice(None)), strict=True)
            losses = [window_losses(cone.window, *rest) for cone, *rest in parts]
            self._loss = parameters, float(np.sum(losses))
        return self._loss[1]

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        refresh = refresh or not self._blocks
        states, ptms, effects = self._inputs(parameters)
        by_term = {
            number: (parameters.slots[k].derivatives(parameters.values[span]) @ gate.ptm)
            for number, (gate, k) in enumerate(self._steps)
            if k is not None
            for span in [parameters.spans[k]]
        }
        by_povm = parameters.povm_derivatives() if parameters.fixed_spam is None else None
        by_error = -2 * input_states(self.data.settings, SPAM.ideal(self.data.num_qubits))
        by_error[..., 0] = 0
        in_fold = np.eye(self.folds.max() + 1)[self.folds].T
        seeds = self._rng.integers(2**32, size=len(self.cones))

        def scores(cone: LightCone, part: slice, tape: list, weights: np.ndarray) -> np.ndarray:
            by_state, by_brick, by_effect = cone.backward(tape, weights)
            found = [
                gradient @ by_term[number].reshape(len(by_term[number]), -1).T
                for number, gradient in zip(cone.bricks, by_brick, strict=True)
                if number in by_term
            ]
            for site, gradient in zip(cone.sites, by_state, strict=True):
                if by_povm is not None:
                    own = np.zeros((len(weights), by_povm.shape[1]))
                    if site in cone.window:
                        moves = by_povm[site][:, self.data.bases[part, site]].reshape(
                            -1, len(own), 8
                        )
                        own = np.einsum("tsp,sp->st", moves, by_effect[site - cone.window.start])
                    own[:, 0] = np.sum(gradient * by_error[part, site], axis=1)
                    found.append(own)
            return np.hstack(found)

        def window(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            cone, rng = self.cones[number], np.random.default_rng(seeds[number])
            slots = [k for step in cone.bricks if (k := self._steps[step].slot) is not None]
            columns = np.r_[
                *(parameters.spans[k] for k in slots), spam_indices(parameters, cone.sites)
            ]
            probes = -(-self.rows_per_parameter * len(columns) // len(states)) if refresh else 0
            by_fold, fisher = np.zeros((len(in_fold), len(columns))), np.zeros((len(columns),) * 2)
            for part in cone.chunks(len(states)):
                predicted, tape = cone.forward(states[part], ptms, effects[part])
                shots = self.counts[number][part].sum(axis=1, keepdims=True)
                p, counts = (
                    np.maximum(predicted, 0) + FLOOR,
                    self.counts[number][part] + FLOOR * shots,
                )
                given = given_overlap(cone.window, p)
                weights = given_overlap(cone.window, counts) / given - counts / p
                by_fold += in_fold[:, part] @ scores(cone, part, tape, weights)
                # Outcomes' scores with random signs have the Fisher matrix as their covariance.
                for _ in range(probes):
                    signed = rng.choice([-1.0, 1.0], p.shape) * np.sqrt(shots * p)
                    weights = signed / p - given_overlap(cone.window, signed) / given
                    rows = scores(cone, part, tape, weights)
                    fisher += rows.T @ rows / probes
            return columns, by_fold, fisher

        self.by_fold, blocks = np.zeros((len(in_fold), len(parameters.values))), []
        for columns, by_fold, fisher in thread_map(window, range(len(self.cones))):
            self.by_fold[:, columns] += by_fold
            blocks.append(Block(columns, fisher))
        if refresh:
            self._blocks = blocks
        shares = self.damping * np.isin(families(parameters), ("rotation", "zz", "coupling"))
        damped = [
            Block(at, block + np.diag(shares[at] * block.diagonal())) for at, block in self._blocks
        ]
        return Slope(self.by_fold.sum(axis=0), damped)
