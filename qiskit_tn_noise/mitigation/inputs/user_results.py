"""Read a sampler's result: that of planned PUBs, or of a circuit that the user ran."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BitArray, PrimitiveResult, PubResult
from qiskit.result import Result

from ...errors import TNNoiseError
from ...numerics.pauli import LETTERS
from ...tomography.shots import Shots

#: The shots of one PUB. A mapping holds counts, and a sequence one result or a string a shot.
SampledResult: TypeAlias = PrimitiveResult | PubResult | Result | BitArray | Mapping | Sequence


def read_result(
    result: SampledResult, circuit: QuantumCircuit
) -> tuple[dict[str, BitArray], Mapping]:
    """The registers of one PUB's result, and the metadata of the circuit that ran."""
    if isinstance(result, list | tuple) and result and all(isinstance(s, str) for s in result):
        result = Counter(result)  # one bit string for each shot
    if isinstance(result, PrimitiveResult | list | tuple):
        if len(result) != 1:
            raise TNNoiseError(
                f"Expected the result of one PUB, not of {len(result)}. Pass result[index]."
            )
        result = result[0]
    if isinstance(result, Result):
        result = _counts_of(result)
    if isinstance(result, Mapping):
        result = _from_counts(result, circuit)
    if isinstance(result, BitArray):
        return {"": result}, {}
    if isinstance(result, PubResult):
        registers = {k: v for k, v in result.data.items() if isinstance(v, BitArray)}
        if registers:
            return registers, result.metadata.get("circuit_metadata") or {}
    if callable(getattr(result, "result", None)):
        remedy = "For a job, pass job.result()."
    elif hasattr(result, "samples"):
        remedy = "For a result of TEMEstimator, pass its .samples."
    else:
        remedy = "Run the circuit with measurements on a sampler, and pass what that returns."
    raise TNNoiseError(
        f"Expected a sampler's result, a BitArray or counts, but this {type(result).__name__} "
        f"holds no shots. {remedy}"
    )


def _counts_of(result: Result) -> Mapping:
    """The counts in what ``backend.run`` gives."""
    if len(result.results) != 1:
        raise TNNoiseError(
            f"Expected the result of one circuit, not of {len(result.results)}. "
            "Pass result.get_counts(index)."
        )
    try:
        return result.get_counts()
    except QiskitError as error:
        raise TNNoiseError(
            "The result has no counts. Check result.status, and run the circuit with measurements."
        ) from error


def _from_counts(counts: Mapping, circuit: QuantumCircuit) -> BitArray:
    keys = [key.replace(" ", "") if isinstance(key, str) else key for key in counts]
    widths = {len(key) for key in keys if isinstance(key, str) and not key.startswith("0x")}
    numbers = list(counts.values())
    try:
        if len(widths) > 1:
            raise ValueError("the keys differ in length")
        if any(n < 0 or n != int(n) for n in numbers):
            raise ValueError("these are not whole numbers. Multiply probabilities by the shots")
        if not sum(numbers):
            raise ValueError("there is no shot")
        width = widths.pop() if widths else circuit.num_clbits or circuit.num_qubits
        for key in keys:
            outcome = int(key, 16 if key.startswith("0x") else 2) if isinstance(key, str) else key
            if not 0 <= outcome < 2**width:
                raise ValueError(f"the outcome {key!r} does not fit the circuit's {width} bits")
        return BitArray.from_counts(dict(zip(keys, map(int, numbers), strict=True)), width)
    except (TypeError, ValueError, OverflowError) as error:
        raise TNNoiseError(f"Counts must map bit strings to numbers of shots: {error}.") from error


def as_bit_array(shots: Shots, num_qubits: int) -> BitArray:
    """The inverse of :func:`planned_shots`."""
    packed = shots.rows.reshape(len(shots), -1, shots.rows.shape[1])
    return BitArray(np.ascontiguousarray(packed[..., ::-1]), num_qubits)


def planned_shots(bits: BitArray) -> Shots:
    return Shots.from_packed(bits.array.reshape(-1, *bits.array.shape[-2:])[..., ::-1])


def user_shots(
    registers: Mapping[str, BitArray],
    circuit: QuantumCircuit,
    measurements: Mapping[int, int],
    chain: Sequence[int],
) -> tuple[Shots, np.ndarray]:
    """The shots in site order, and which sites were read.

    The circuit's own measurements say which bit is which qubit. Without any, the result must hold
    one bit for each of the circuit's qubits, as ``measure_all`` gives.
    """
    columns = {
        name: np.unpackbits(array.array[..., ::-1], axis=-1, bitorder="little")[
            ..., : array.num_bits
        ]
        for name, array in registers.items()
    }
    sizes = {name: array.num_bits for name, array in registers.items()}
    clbits: dict[int, np.ndarray] = {}
    if measurements and sizes == {r.name: r.size for r in circuit.cregs}:
        for register in circuit.cregs:
            for index, bit in enumerate(register):
                clbits[circuit.find_bit(bit).index] = columns[register.name][..., index]
    elif list(sizes.values()) == [circuit.num_clbits if measurements else circuit.num_qubits]:
        clbits = dict(enumerate(np.moveaxis(next(iter(columns.values())), -1, 0)))
    else:
        raise TNNoiseError(
            f"The result's registers {sizes} do not match the circuit, so it is unknown which "
            "bit read which qubit. Give TEM the circuit with the measurements that ran."
        )
    read = {qubit: clbits[bit] for bit, qubit in (measurements or {b: b for b in clbits}).items()}
    blank = np.zeros_like(next(iter(clbits.values())))
    bits = np.stack([read.get(qubit, blank) for qubit in chain], axis=-1)
    shots = Shots.from_bits(bits.reshape(-1, *bits.shape[-2:]), len(chain))
    return shots, np.array([qubit in read for qubit in chain])


def parse_fixed_basis(label: str | None, width: int, chain: Sequence[int]) -> np.ndarray:
    """Each site's basis from a label over the circuit's qubits, in which I means Z."""
    label = "Z" * width if label is None else label
    if not isinstance(label, str) or len(label) != width or set(label.upper()) - set(LETTERS):
        raise TNNoiseError(
            f"basis must be a string of {width} letters I, X, Y or Z, one for each qubit of the "
            f"circuit with qubit 0 rightmost, not {label!r}."
        )
    letters = label.upper()[::-1].replace("I", "Z").ljust(max(chain) + 1, "Z")
    return np.array([LETTERS.index(letters[qubit]) for qubit in chain], dtype=np.uint8)
