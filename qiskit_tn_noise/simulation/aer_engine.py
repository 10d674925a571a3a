"""A sweep on Aer, as one circuit of ``u`` gates and channels."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterVector
from qiskit.quantum_info import PTM, SuperOp
from qiskit_aer import AerSimulator

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..numerics import mpo
from ..numerics.bricks import Brick, on_each_site
from ..numerics.graph import are_along_chain
from ..numerics.lpdo import kraus_operators
from ..numerics.pauli import reverse_sites
from ..numerics.unitaries import euler_angles
from .draw import draw_dense
from .exact import Action
from .sweep import NoisySweep


def run_on_aer(sweep: NoisySweep, *, is_dense: bool) -> Iterator[np.ndarray]:
    """Packed rows, from a density matrix or else from one pure state for each shot."""
    profile, _, sheets, shots, rng = sweep
    width = profile.num_qubits
    circuit = QuantumCircuit(width)
    parameters = ParameterVector("angle", 3 * width * sheets.shape[1])
    angles = iter(parameters)
    instructions: dict[int, Instruction] = {}
    stages = [*sweep.actions(), _readout(profile)]
    preparation = _preparation(profile)
    for position, stage in enumerate([preparation, *stages]):
        for site in range(width if position else 0):
            circuit.u(next(angles), next(angles), next(angles), site)
        for action in stage:
            if id(action) not in instructions:
                instructions[id(action)] = _instruction(action, is_dense)
            # Qiskit's first qubit is the least significant, and a brick's is the most.
            qubits = action.sites[::-1] if isinstance(action, Brick) else range(width)
            circuit.append(instructions[id(action)], qubits, copy=False)
    if is_dense:
        circuit.save_probabilities()
    else:
        circuit.measure_all()
    is_chain = all(are_along_chain([getattr(a, "sites", (0,))]) for stage in stages for a in stage)
    by_shot = "matrix_product_state" if is_chain else "statevector"
    simulator = AerSimulator(
        method="density_matrix" if is_dense else by_shot,
        runtime_parameter_bind_enable=is_dense,
        enable_truncation=False,
    )
    simulator.set_max_qubits(width)
    # The gate rz(a) sx rz(b) sx rz(c) is u(b - pi, c - pi, a).
    values = (euler_angles(sheets)[..., [1, 2, 0]] - [np.pi, np.pi, 0]).reshape(len(sheets), -1)
    # Aer holds the states of a whole sweep at once, and its seeds s and s + 1 share most shots.
    batch = max(1, 2**22 // 4**width)
    for first in range(0, len(values), batch):
        part = values[first : first + batch]
        result = simulator.run(
            circuit,
            parameter_binds=[dict(zip(parameters, part.T.tolist(), strict=True))],
            shots=1 if is_dense else shots,
            memory=not is_dense,
            seed_simulator=int(rng.integers(2**62)),
        ).result()
        if not result.success:
            # A wide lattice runs here whatever the engine.
            remedy = 'Try engine="numpy".' if is_dense or is_chain else "Use fewer qubits."
            raise TNNoiseError(f"Aer failed ({result.status}). {remedy}")
        for outcome in result.results:
            if is_dense:
                yield draw_dense(outcome.data.probabilities, shots, rng)
            else:
                size = (width + 7) // 8
                rows = b"".join(
                    int(key, 16).to_bytes(size, "little") for key in outcome.data.memory
                )
                yield np.frombuffer(rows, dtype=np.uint8).reshape(shots, size)


def _preparation(profile: NoiseProfile) -> list[Action]:
    kept = 1 - 2 * profile.spam.preparation_errors
    return [*on_each_site(np.diag([1, 1, z, z]) for z in kept)]


def _readout(profile: NoiseProfile) -> list[Action]:
    """Channels that measure with each site's detector and leave the outcome in the qubit."""
    outcomes = np.array([[1, 1], [0, 0], [0, 0], [1, -1]])
    return [*on_each_site(outcomes @ profile.spam.povms[:, 2])]


def _instruction(action: Action, is_dense: bool) -> Instruction:
    if not isinstance(action, Brick):
        ptm = PTM(reverse_sites(mpo.to_dense(action.tensors), 4))
        name = "superop"
        width = len(action.tensors)
        matrices = [SuperOp(ptm).data]
    elif is_dense:
        name = "superop"
        width = action.width
        matrices = [SuperOp(PTM(action.ptm)).data]
    else:
        name = "kraus"
        width = action.width
        matrices = list(kraus_operators(action))
    # Aer misreads a matrix with strides.
    return Instruction(name, width, 0, [np.ascontiguousarray(matrix) for matrix in matrices])
