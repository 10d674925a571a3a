"""Dead qubits and couplers, which are found before the fit and kept out of it.

What a dead part really does is unknown, and need not be any channel. So the model takes it to erase
everything, and its outcomes are replaced by coin flips, which that model fits. Neither its
misfit nor its huge rates can then pull on its neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...channels.findings import Finding, FindingKind
from ...channels.generators import family
from ...channels.parameters import SPAM_TERMS, Parameters, Slot
from ...channels.profile import NoiseProfile
from ...channels.spam import SPAM
from ...numerics.bricks import Brick
from ...numerics.graph import Sites
from ...numerics.pauli import STATES, batch_kron
from ...tomography.data import TomographyData
from ...tomography.rotations import FRAME_PTMS
from ...tomography.shots import Shots
from ..diagnostics.held_out import applied_layers, settings_of
from ..solver.layout import spam_indices

# A readout with less contrast than this is wrong 40% of the time.
_DEAD_CONTRAST = 0.2
# The share of the signal that a dead gate leaves at most. A chain cannot do without any of its
# gates, so there the fit tries harder.
_DEAD_SURVIVAL = 0.5
_DEAD_SURVIVAL_ON_A_CHAIN = 0.1
# A gate whose other qubit is stuck leaves about 0.6 on the qubit that can be read.
_SURVIVAL_BESIDE_A_DEAD_QUBIT = 0.8
# Standard errors by which a part must be below those.
_CERTAIN = 3.0
# At this rate for each of the 15 Paulis of a pair, 7e-4 of any Pauli is left.
_ERASING_RATE = 0.45


class DeadParts(NamedTuple):
    """The dead sites, and the layer and sites of each dead gate."""

    sites: Sequence[int] = ()
    gates: Sequence[tuple[int, Sites]] = ()

    @classmethod
    def find(cls, data: TomographyData, spam: SPAM | None) -> DeadParts:
        """``spam`` is None if it is to be fitted. Layers of several sheets get no dead gates."""
        sites: list[int] = []
        if spam is None:
            contrasts, stds = _contrasts(data.select(data.depths == 0))
            sites = np.flatnonzero(np.abs(contrasts) + _CERTAIN * stds < _DEAD_CONTRAST).tolist()
            contrasts[sites] = 0
        else:
            contrasts = 1 - spam.readout_errors.sum(axis=1)
        usual = _DEAD_SURVIVAL_ON_A_CHAIN if data.graph.is_chain else _DEAD_SURVIVAL
        gates, count = [], 0
        are_sheets = all(layer.is_one_sheet for layer in data.frozen_layers)
        for layer in applied_layers(data) if are_sheets else ():
            own = settings_of(data, layer)
            depth = data.depths[own].min()
            shallowest = data.select(own[data.depths[own] == depth])
            for gate in (gate for gate in data.frozen_layers[layer].bricks if gate.width == 2):
                limit = _SURVIVAL_BESIDE_A_DEAD_QUBIT if set(gate.sites) & set(sites) else usual
                count += 1
                if _most_survival(shallowest, gate, contrasts) < limit**depth:
                    gates.append((layer, gate.sites))
        found = cls(sites, gates)
        return found if found._is_plausible(data.num_qubits, count) else cls()

    def _is_plausible(self, num_sites: int, num_gates: int) -> bool:
        """If most parts look dead, the data is at fault, as with a wrong order of bits.

        But one qubit that fails takes its gates with it, and on a short chain those are most.
        """
        apart = [set(sites) for _, sites in self.gates if set(sites).isdisjoint(self.sites)]
        is_one_qubit = 0 < len(apart) < num_gates and bool(set.intersection(*apart))
        return 2 * len(self.sites) <= num_sites and (2 * len(apart) <= num_gates or is_one_qubit)

    @classmethod
    def of(cls, profile: NoiseProfile) -> DeadParts:
        """Those that the profile's fit found."""
        sites, gates = [], []
        for finding in () if profile.report is None else profile.report.findings:
            if finding.is_dead:
                place = tuple(map(profile.physical_qubits.index, finding.places[0]))
                if finding.layer is None:
                    sites.append(place[0])
                else:
                    gates.append((finding.layer, place))
        return cls(sites, gates)

    def findings(self, qubits: Sequence[int]) -> list[Finding]:
        """``qubits`` are the physical qubits of all sites."""
        found = [Finding(FindingKind.DEAD_QUBIT, None, ((qubits[site],),)) for site in self.sites]
        for layer, (first, second) in self.gates:
            found.append(Finding(FindingKind.DEAD_GATE, layer, ((qubits[first], qubits[second]),)))
        return found

    def scrambled(self, data: TomographyData) -> TomographyData:
        """The data with coin flips for the outcomes that the dead parts erase."""
        if not self.sites and not self.gates:
            return data
        rng = np.random.default_rng(0)
        shots = data.shots
        per_setting = shots.per_setting()
        rows = np.repeat(shots.rows, shots.weights(), axis=0)
        erased = np.zeros((len(data), data.num_qubits), dtype=bool)
        erased[:, list(self.sites)] = True
        for layer, sites in self.gates:
            erased[np.ix_((data.depths > 0) & (data.settings.layer_indices == layer), sites)] = True
        masks = np.repeat(np.packbits(erased, axis=1, bitorder="little"), per_setting, axis=0)
        rows ^= masks & rng.integers(256, size=rows.shape, dtype=np.uint8)
        return data.with_shots(data.settings, Shots(rows, np.r_[0, np.cumsum(per_setting)]))

    def held(self, parameters: Parameters) -> np.ndarray:
        """A mask of the values that are not fitted."""
        mask = np.zeros(len(parameters.values), dtype=bool)
        mask[spam_indices(parameters, self.sites)] = True
        for slot, span in zip(parameters.slots, parameters.spans, strict=True):
            erased = {site for layer, sites in self.gates if layer == slot.layer for site in sites}
            if (slot.layer, slot.sites) in self.gates:
                mask[span] = True
            elif not erased.union(self.sites).isdisjoint(slot.sites):
                mask[span] = [self._is_hidden(slot, term, erased) for term in slot.terms]
        return mask

    def _is_hidden(self, slot: Slot, term: str, erased: set[int]) -> bool:
        """Whether the neighbours show a term too faintly for the fit to settle.

        A qubit that only cannot be read still has a state, which turns its neighbours through ZZ.
        """
        unseen = erased if family(term) == "zz" else erased.union(self.sites)
        return family(term) != "pauli" and not unseen.isdisjoint(slot.sites_of(term))

    def erasing(self, parameters: Parameters) -> Parameters:
        """The parameters with the dead parts as the model takes them."""
        terms = [term for slot in parameters.slots for term in slot.terms]
        dead = [_ERASING_RATE * (family(term) == "pauli") for term in terms]
        if parameters.fixed_spam is None:
            dead += [0.5 * term.startswith("flip") for term in SPAM_TERMS] * parameters.num_qubits
        dead += [0.0] * (len(parameters.values) - len(dead))
        return replace(parameters, values=np.where(self.held(parameters), dead, parameters.values))


def _contrasts(calibration: TomographyData) -> tuple[np.ndarray, np.ndarray]:
    """Each site's slope of the measured sign on the ideal one, and its standard error."""
    ideal = STATES[calibration.states][calibration.preparations, 1 + calibration.bases]
    shots = calibration.shots.per_setting()
    ideal = ideal - shots @ ideal / max(shots.sum(), 1)
    signs = [calibration.shots.histogram([site]) @ [1, -1] for site in range(ideal.shape[1])]
    information = shots @ ideal**2 + 1e-12
    return np.sum(ideal.T * signs, axis=1) / information, information**-0.5


def _most_survival(data: TomographyData, gate: Brick, contrasts: np.ndarray) -> float:
    """An upper bound on the share of its ideal signal that a gate leaves in data of one depth."""
    sites = list(gate.sites)
    state = reduce(batch_kron, STATES[data.states][data.preparations.T[sites], :, None])
    frames = reduce(batch_kron, FRAME_PTMS[data.settings.frames.T[sites]])
    final = (np.linalg.matrix_power(gate.ptm @ frames, int(data.depths[0])) @ state)[..., 0]
    # The second site's sign, the first's, and their product.
    first, second = 1 + data.bases.T[sites].astype(int)
    ideal = np.take_along_axis(final, np.c_[second, 4 * first, 4 * first + second], axis=1)
    ideal *= [contrasts[sites[1]], contrasts[sites[0]], contrasts[sites].prod()]
    signs = data.shots.histogram(sites) @ np.transpose(
        [[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]
    )
    information = data.shots.per_setting() @ np.sum(ideal**2, axis=1) + 1e-12
    return float(np.sum(ideal * signs) / information + _CERTAIN / np.sqrt(information))
