"""Learning twirled Pauli-Lindblad noise with qiskit-noise-learning, on any of our simulators."""

import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import SPAM, Channel, NoiseProfile
from qiskit_tn_noise.execution.local import LocalSampler

from ..circuits import on


def is_peer_missing() -> bool:
    missing = not find_spec("qiskit_noise_learning")
    if missing:
        print("qiskit-noise-learning is missing. Install the extra `peers`.", file=sys.stderr)
    return missing


def learn_with_peer(
    layers: Sequence[QuantumCircuit],
    backend: Any,
    randomizations: int,
    seed: int,
    sampler: Any = None,
    seconds: list[float] | None = None,
) -> tuple[NoiseProfile, int]:
    """The peer's model with its default depths and shots, and the shots that it spent.

    ``seconds`` gains the time that its design took, and that of its fit.
    """
    from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
    from samplomatic import InjectNoise, Twirl

    qubits = range(layers[0].num_qubits)
    boxes = QuantumCircuit(len(qubits), len(qubits))
    for index, layer in enumerate(layers):
        with boxes.box([Twirl(), InjectNoise(f"layer{index}")]):
            boxes.compose(layer, inplace=True)
            boxes.noop(qubits)
    with boxes.box([Twirl()]):
        boxes.measure(qubits, qubits)
    start = time.perf_counter()
    program = prepare_vanilla_program(backend, list(boxes.data), randomizations)
    designed = time.perf_counter()
    result = execute(program, sampler or LocalSampler(backend, seed), seed)
    ran = time.perf_counter()
    *maps, readout = process_vanilla_result(result)[0]
    if seconds is not None:
        seconds += [designed - start, time.perf_counter() - ran]
    contrast = Channel.from_pauli_lindblad(readout)
    signals = [on(len(qubits), "Z", qubit).paulis[0] for qubit in qubits]
    flips = [[(1 - contrast.ptm_element(z, z)) / 2] * 2 for z in signals]
    channels = [Channel.from_pauli_lindblad(noise) for noise in maps]
    profile = NoiseProfile(list(layers), channels, spam=SPAM.from_readout_errors(flips))
    return profile, program.shots * sum(item.size() for item in program.items)


def execute(program: Any, sampler: Any, seed: int) -> Any:
    """Run the program as Runtime's ``Executor`` does, which itself can simulate only with Aer."""
    from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
    from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult

    rng, items = np.random.default_rng(seed), []
    for item in program.items:
        fields = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        pub = item.circuit, fields.pop("parameter_values")
        (result,) = sampler.run([pub], shots=program.shots).result()
        for name, bits in result.data.items():
            fields[name] = bits.to_bool_array(order="little")
        items.append(QuantumProgramItemResult(result=fields, metadata=result.metadata))
    return QuantumProgramResult(items, metadata=None, passthrough_data=program.passthrough_data)
