"""The likelihood of local noise in a layer that is any shallow circuit, applied once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...channels.parameters import Parameters
from ...channels.spam import SPAM
from ...numerics.bricks import Brick
from ...numerics.light_cone import LightCone
from ...numerics.threads import thread_map
from ...tomography.data import TomographyData
from ..solver.layout import ANGLES, families, spam_indices
from ..solver.newton import Slope
from ..solver.sparse_matrix import Block
from .input_states import input_states
from .site_windows import FLOOR, given_overlap, window_losses, windows


class NoisyGate(NamedTuple):
    """An ideal brick, which may be the identity, and the slot of the noise that follows it."""

    gate: Brick
    slot: int | None


class ShallowLikelihood:
    """The likelihood of one layer's depth-1 data, from the outcomes of windows.

    Attributes:
        rows_per_parameter: The Fisher matrix is averaged over this many random scores a parameter.
        damping: The share of its diagonal that is added for rotations. One before a gate acts as
            some other after it, and undamped steps run far along such flat, curved valleys.
        by_fold: The last gradient, from the settings of each fold.
    """

    def __init__(self, data: TomographyData, steps: Sequence[NoisyGate], folds: np.ndarray) -> None:
        self.data, self.folds, self._steps = data, folds, steps
        places = [step.gate.sites for step in steps]
        self.windows = windows(data.num_qubits)
        self.cones = [LightCone(places, sites) for sites in self.windows]
        self.counts = [data.shots.histogram(cone.window) for cone in self.cones]
        self.rows_per_parameter, self.damping = 8, 0.0
        self.by_fold = np.zeros((0, 0))
        self._blocks: list[Block] = []
        self._loss: tuple[Parameters, float] | None = None
        self._rng = np.random.default_rng(0)

    def _inputs(self, parameters: Parameters) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        spam = parameters.spam()
        noise = parameters.bricks()
        ptms = [gate.ptm if k is None else noise[k].ptm @ gate.ptm for gate, k in self._steps]
        effects = spam.povms[np.arange(spam.num_qubits), self.data.bases]
        return input_states(self.data.settings, spam), ptms, effects

    def predict(self, parameters: Parameters, which: np.ndarray | slice) -> list[np.ndarray]:
        """Each window's probabilities for some settings."""
        states, ptms, effects = self._inputs(parameters)
        states = states[which]
        effects = effects[which]
        return list(thread_map(lambda cone: cone.probabilities(states, ptms, effects), self.cones))

    def loss(self, parameters: Parameters) -> float:
        if self._loss is None or self._loss[0] is not parameters:
            parts = zip(
                self.windows, self.counts, self.predict(parameters, slice(None)), strict=True
            )
            losses = [window_losses(*part) for part in parts]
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
                        own = np.einsum("tsp,sp->st", moves, by_effect[cone.window.index(site)])
                    own[:, 0] = np.sum(gradient * by_error[part, site], axis=1)
                    found.append(own)
            return np.hstack(found)

        def window(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            cone = self.cones[number]
            rng = np.random.default_rng(seeds[number])
            slots = [k for step in cone.bricks if (k := self._steps[step].slot) is not None]
            columns = np.r_[
                *(parameters.spans[k] for k in slots), spam_indices(parameters, cone.sites)
            ]
            probes = -(-self.rows_per_parameter * len(columns) // len(states)) if refresh else 0
            by_fold = np.zeros((len(in_fold), len(columns)))
            fisher = np.zeros((len(columns),) * 2)
            for part in cone.chunks(len(states)):
                predicted, tape = cone.forward(states[part], ptms, effects[part])
                shots = self.counts[number][part].sum(axis=1, keepdims=True)
                p = np.maximum(predicted, 0) + FLOOR
                counts = self.counts[number][part] + FLOOR * shots
                given = given_overlap(self.windows[number], p)
                weights = given_overlap(self.windows[number], counts) / given - counts / p
                by_fold += in_fold[:, part] @ scores(cone, part, tape, weights)
                # Outcomes' scores with random signs have the Fisher matrix as their covariance.
                for _ in range(probes):
                    signed = rng.choice([-1.0, 1.0], p.shape) * np.sqrt(shots * p)
                    weights = signed / p - given_overlap(self.windows[number], signed) / given
                    rows = scores(cone, part, tape, weights)
                    fisher += rows.T @ rows / probes
            return columns, by_fold, fisher

        self.by_fold = np.zeros((len(in_fold), len(parameters.values)))
        blocks = []
        for columns, by_fold, fisher in thread_map(window, range(len(self.cones))):
            self.by_fold[:, columns] += by_fold
            blocks.append(Block(columns, fisher))
        if refresh:
            self._blocks = blocks
        shares = self.damping * np.isin(families(parameters), ANGLES)
        damped = [
            Block(at, block + np.diag(shares[at] * block.diagonal())) for at, block in self._blocks
        ]
        return Slope(self.by_fold.sum(axis=0), damped)
