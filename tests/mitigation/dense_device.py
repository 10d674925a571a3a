"""Circuits and noise whose every step qiskit.quantum_info can follow by itself."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    Statevector,
    random_clifford,
    random_unitary,
)
from reference import mixed_operations

from qiskit_tn_noise import SPAM, Channel, NoiseProfile
from qiskit_tn_noise.mitigation.compiled import CompiledCircuit
from qiskit_tn_noise.mitigation.inputs.options import Options
from qiskit_tn_noise.mitigation.inputs.request import Request, coerce_pub
from qiskit_tn_noise.mitigation.methods import choice
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers


@dataclass
class Device:
    layers: list
    operations: list
    spam: SPAM

    @classmethod
    def random(cls, width, seed, gate="cx", strength=2.0, layers=None):
        rng = np.random.default_rng(seed)
        layers = layers or brickwork_layers(width, gate)
        spam = SPAM.from_readout_errors(
            rng.uniform([0.005, 0.03], [0.02, 0.06], (width, 2)), rng.uniform(0, 0.02, width)
        )
        return cls(layers, [mixed_operations(width, rng, strength) for _ in layers], spam)

    @property
    def profile(self):
        width = self.spam.num_qubits
        channels = [Channel.from_local(width, each) for each in self.operations]
        return NoiseProfile(self.layers, channels, spam=self.spam)

    @property
    def backend(self):
        return ProfileSimulator(self.profile, engine="numpy")

    def circuit(self, depth, seed, clifford=False):
        rng, circuit = np.random.default_rng(seed), QuantumCircuit(self.spam.num_qubits)
        for time in range(depth + 1):
            for qubit in circuit.qubits:
                gate = random_clifford(1, rng) if clifford else random_unitary(2, rng)
                circuit.unitary(np.ascontiguousarray(Operator(gate).data), [qubit])
            if time < depth:
                circuit.barrier()
                circuit.compose(self.layers[time % len(self.layers)], inplace=True)
                circuit.barrier()
        return circuit

    def state(self, circuit):
        """The noisy state before the detectors, for a circuit from ``circuit()``."""
        state, barriers = DensityMatrix.from_int(0, 2**circuit.num_qubits), 0
        for qubit, p in enumerate(self.spam.preparation_errors):
            state = state.evolve(
                Kraus([np.eye(2) * (1 - p) ** 0.5, np.eye(2)[::-1] * p**0.5]), [qubit]
            )
        for item in circuit.data:
            if item.name != "barrier":
                state = state.evolve(
                    item.operation, [circuit.find_bit(q).index for q in item.qubits]
                )
                continue
            barriers += 1
            if barriers % 2 == 0:
                for operation, qubits in self.operations[(barriers // 2 - 1) % len(self.layers)]:
                    state = state.evolve(operation, qubits)
        return state


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(observable).real


def modify(circuit, observable, profile, twirl=False, **options):
    """The circuit under the model, and its modified observable."""
    request = Request.of(coerce_pub((circuit, observable)), profile.physical_qubits)
    maps = CompiledCircuit(circuit, profile, None, Options(progress=False, **options)).maps
    noisy = maps.circuit(request.points[0], twirl)
    return noisy, choice.modify(noisy, request.observables[0])
