"""Clifford circuits of any width with Pauli noise, which Stim runs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import stim

from ..channels.profile import NoiseProfile
from ..numerics.bricks import Brick
from ..numerics.pauli import commutation, paulis_at
from ..numerics.unitaries import transfer_matrices
from ..tomography.rotations import FRAME_PTMS
from .layer_finder import NoisyLayer
from .sweep import NoisySweep


def run_on_stim(sweep: NoisySweep) -> Iterator[np.ndarray]:
    """Packed rows. Each brick of noise is twirled, and the detectors lose their tilts."""
    profile, _, sheets, shots, rng = sweep
    sites = range(profile.num_qubits)
    measured = stim.Circuit("M " + " ".join(map(str, sites)))
    following = [*sweep.for_each_step(partial(_step, profile)), measured]
    prepared = stim.Circuit()
    for site, chance in enumerate(np.clip(profile.spam.preparation_errors, 0, 1)):
        prepared.append("X_ERROR", [site], chance)
    names = _frame_names()
    from_zero, from_one = profile.spam.readout_errors.T
    for own in sheets:
        circuit = prepared.copy()
        frames = np.tensordot(transfer_matrices(own), FRAME_PTMS, ((2, 3), (1, 2))).argmax(axis=2)
        for sheet, after in zip(names[frames], following, strict=True):
            circuit += stim.Circuit("\n".join(map("{} {}".format, sheet, sites)))
            circuit += after
        bits = circuit.compile_sampler(seed=rng.integers(2**63)).sample(shots)
        bits ^= rng.random(bits.shape) < np.where(bits, from_one, from_zero)
        yield np.packbits(bits, axis=1, bitorder="little")


def _step(profile: NoiseProfile, step: NoisyLayer) -> stim.Circuit:
    circuit = stim.Circuit()
    for gate in step.before:
        _append_gate(circuit, gate)
    for brick in profile.channels[step.layer].bricks or ():
        chances = commutation(brick.width) @ brick.ptm.diagonal() / 4**brick.width
        circuit.append(f"PAULI_CHANNEL_{brick.width}", brick.sites, np.maximum(chances[1:], 0))
    for gate in step.after:
        _append_gate(circuit, gate)
    return circuit


def _append_gate(circuit: stim.Circuit, gate: Brick) -> None:
    for part in _tableau(gate).to_circuit():
        assert isinstance(part, stim.CircuitInstruction)
        circuit.append(part.name, [gate.sites[target.value] for target in part.targets_copy()])


def _tableau(gate: Brick) -> stim.Tableau:
    def image(pauli: int, site: int) -> stim.PauliString:
        column = gate.ptm[:, pauli * 4 ** (gate.width - 1 - site)]
        place = np.abs(column).argmax()
        return stim.PauliString(paulis_at(np.array(place), gate.width).tolist()) * round(
            column[place]
        )

    xs, zs = ([image(pauli, site) for site in range(gate.width)] for pauli in (1, 3))
    return stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)


def _frame_names() -> np.ndarray:
    """Stim's name for each of the one-qubit Cliffords."""
    gates = stim.gate_data().values()
    named = {str(g.tableau): g.name for g in gates if g.is_unitary and g.is_single_qubit_gate}
    return np.array([named[str(_tableau(Brick((0,), ptm)))] for ptm in FRAME_PTMS], dtype=object)
