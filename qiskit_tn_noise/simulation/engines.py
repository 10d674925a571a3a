"""Two ways to run sheets of one-qubit gates around noisy steps. Each yields packed rows."""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterVector
from qiskit.quantum_info import PTM, SuperOp
from qiskit_aer import AerSimulator

from ..numerics.bricks import Brick
from ..numerics.lpdo import kraus_operators
from ..numerics.pauli import PAULIS
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from .chain import Chain, warn_of_truncation
from .draw import draw_dense, draw_rows
from .exact import Action, DenseStates, actions_after
from .program import Step

MAX_DENSE_QUBITS = 11
MAX_SUPEROPERATOR_QUBITS = 4
MAX_BOND = 128


def aer_can_run(profile: NoiseProfile) -> bool:
    return profile.num_qubits <= MAX_SUPEROPERATOR_QUBITS or all(
        channel.bricks is not None for channel in profile.channels
    )


def run_on_numpy(
    profile: NoiseProfile,
    steps: Sequence[Step],
    sheets: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Apply transfer matrices to a dense state, or to a matrix product state on long chains."""
    width, effects = profile.num_qubits, profile.spam.povms[:, 2]
    start = profile.spam.prepared_states("pauli")[:, 4]
    actions = _actions(profile, steps)
    batch, loss = DenseStates.batch_size(width), 0.0
    for first in range(0, len(sheets), batch):
        turns = _transfer_matrices(sheets[first : first + batch])
        last = effects @ turns[:, -1]
        if width <= MAX_DENSE_QUBITS:
            states = DenseStates(np.broadcast_to(start, (len(turns), width, 4)))
            for position, step in enumerate(actions):
                states.apply(states.compile(turns[:, position], step))
            yield from (draw_dense(row, shots, rng) for row in states.probabilities(last))
        else:
            chain = Chain(start, MAX_BOND)
            for sheet, step in zip(turns[0], actions, strict=False):
                chain.apply([*map(Brick, range(width), sheet), *step])
            loss = max(loss, chain.losses.max())
            yield draw_rows(chain.measured(last[0]), shots, rng)
    warn_of_truncation(loss, 'Use fewer qubits or layers, or engine="aer".')


def run_on_aer(
    profile: NoiseProfile,
    steps: Sequence[Step],
    sheets: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Sweep one circuit of ``u`` gates and channels."""
    width = profile.num_qubits
    dense = width <= MAX_DENSE_QUBITS
    circuit = QuantumCircuit(width)
    parameters = ParameterVector("angle", 3 * width * sheets.shape[1])
    angles = iter(parameters)
    instructions: dict[int, Instruction] = {}
    stages = [*_actions(profile, steps), _readout(profile)]
    preparation = _preparation(profile)
    for position, stage in enumerate([preparation, *stages]):
        for site in range(width if position else 0):
            circuit.u(next(angles), next(angles), next(angles), site)
        for action in stage:
            if id(action) not in instructions:
                instructions[id(action)] = _instruction(action, dense)
            # Qiskit's first qubit is the least significant, and a brick's is the most.
            qubits = action.sites[::-1] if isinstance(action, Brick) else range(width)
            circuit.append(instructions[id(action)], qubits, copy=False)
    if dense:
        circuit.save_probabilities()
    else:
        circuit.measure_all()
    simulator = AerSimulator(
        method="density_matrix" if dense else "matrix_product_state",
        runtime_parameter_bind_enable=dense,
        enable_truncation=False,
    )
    simulator.set_max_qubits(width)
    values = _euler_angles(sheets).reshape(len(sheets), -1)
    # Aer holds the states of a whole sweep at once, and its seeds s and s + 1 share most shots.
    batch = max(1, 2**22 // 4**width)
    for first in range(0, len(values), batch):
        part = values[first : first + batch]
        result = simulator.run(
            circuit,
            parameter_binds=[dict(zip(parameters, part.T.tolist(), strict=True))],
            shots=1 if dense else shots,
            memory=not dense,
            seed_simulator=int(rng.integers(2**62)),
        ).result()
        if not result.success:
            raise TNNoiseError(f'Aer failed ({result.status}). Try engine="numpy".')
        for outcome in result.results:
            if dense:
                yield draw_dense(outcome.data.probabilities, shots, rng)
            else:
                size = (width + 7) // 8
                rows = b"".join(
                    int(key, 16).to_bytes(size, "little") for key in outcome.data.memory
                )
                yield np.frombuffer(rows, dtype=np.uint8).reshape(shots, size)


def _actions(profile: NoiseProfile, steps: Sequence[Step]) -> list[list[Action]]:
    """What each step does. Repeats of a step share their objects."""
    known = {
        key: actions_after(step.before, profile.channels[step.layer], step.after)
        for key, step in {id(step): step for step in steps}.items()
    }
    return [known[id(step)] for step in steps]


def _preparation(profile: NoiseProfile) -> list[Action]:
    kept = 1 - 2 * profile.spam.preparation_errors
    return [Brick(site, np.diag([1, 1, z, z])) for site, z in enumerate(kept)]


def _readout(profile: NoiseProfile) -> list[Action]:
    """Channels that measure with each site's detector and leave the outcome in the qubit."""
    outcomes = np.array([[1, 1], [0, 0], [0, 0], [1, -1]])
    return [Brick(site, outcomes @ povm[2]) for site, povm in enumerate(profile.spam.povms)]


def _instruction(action: Action, dense: bool) -> Instruction:
    if not isinstance(action, Brick):
        name, width, matrices = "superop", action.num_qubits, [SuperOp(action.to_ptm()).data]
    elif dense:
        name, width, matrices = "superop", action.width, [SuperOp(PTM(action.ptm)).data]
    else:
        name, width, matrices = "kraus", action.width, list(kraus_operators(action))
    # Aer misreads a matrix with strides.
    return Instruction(name, width, 0, [np.ascontiguousarray(matrix) for matrix in matrices])


def _transfer_matrices(unitaries: np.ndarray) -> np.ndarray:
    """``(..., 4, 4)`` from ``(..., 2, 2)``."""
    doubled = unitaries[..., :, None, :, None] * unitaries.conj()[..., None, :, None, :]
    basis = PAULIS.reshape(4, 4)
    change = np.kron(basis.conj(), basis).T / 2
    return (doubled.reshape(-1, 16) @ change).real.reshape(*unitaries.shape[:-2], 4, 4)


def _euler_angles(unitaries: np.ndarray) -> np.ndarray:
    """The three angles of a ``u`` gate, along a new last axis."""
    special = unitaries / np.sqrt(np.linalg.det(unitaries))[..., None, None]
    diagonal, lower = special[..., 1, 1], special[..., 1, 0]
    half_sum, half_difference = np.angle(diagonal), np.angle(lower)
    theta = 2 * np.arctan2(np.abs(lower), np.abs(diagonal))
    return np.stack([theta, half_sum + half_difference, half_sum - half_difference], axis=-1)
