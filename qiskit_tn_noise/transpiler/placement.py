"""Transpile circuits onto one chain of a backend."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import CXGate
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import SabreLayout

from ..errors import TNNoiseError, require_integer
from ..layers.definitions import holds_impostor, is_unbound, spelled_out
from ..layers.gates import unitary_of
from ..layers.sites import chain_order, check_chain
from .best_qubits import best_chain
from .native import Device
from .reading import FlatCircuit, flatten, listed_circuits


def transpile_to_chain(
    circuits: QuantumCircuit | Sequence[QuantumCircuit],
    backend: BackendV2 | Target,
    *,
    physical_qubits: Sequence[int] | None = None,
    optimization_level: int = 1,
    seed: int = 0,
) -> QuantumCircuit | list[QuantumCircuit]:
    """Transpile circuits onto one chain, routing along the chain only.

    Args:
        circuits: One circuit or a list, not yet transpiled.
        backend: A backend or target.
        physical_qubits: The chain; by default :func:`best_chain` for the widest circuit.
        optimization_level: Of Qiskit's preset pass manager. Levels 2 and 3 remove more gates,
            which can leave more distinct layers to learn.
        seed: Seeds layout and routing, so that a repeated call gives the same circuits.

    Returns:
        A circuit or a list, as given. Map observables with ``apply_layout(circuit.layout)``.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
        >>> star = QuantumCircuit(4)
        >>> _ = star.h(0), star.cx(0, [1, 2, 3])
        >>> isa = transpile_to_chain(star, FakeGuadalupeV2(), physical_qubits=[0, 1, 2, 3])
        >>> sorted(isa.layout.final_index_layout())
        [0, 1, 2, 3]
    """
    listed = listed_circuits(circuits)
    device = Device.of(backend)
    if device.target is None:
        raise TNNoiseError("transpile_to_chain needs a backend or a target, not None.")
    width = max(circuit.num_qubits for circuit in listed)
    if require_integer("optimization_level", optimization_level, 0) > 3:
        raise TNNoiseError(f"optimization_level must be 0, 1, 2 or 3, not {optimization_level}.")
    if seed is not None:
        require_integer("seed", seed, 0)
    flats = [flatten(circuit) for circuit in listed]
    if physical_qubits is None:
        _refuse_transpiled(listed, device)
    chain = check_chain(best_chain(device, width) if physical_qubits is None else physical_qubits)
    if len(chain) < width:
        raise TNNoiseError(
            f"A circuit has {width} qubits, but the chain has {len(chain)}. Give circuits that "
            "are not transpiled yet, and enough physical_qubits."
        )
    target = _chain_target(device, chain)
    transpiled = []
    for circuit, flat in zip(listed, flats, strict=True):
        layout = [chain[site] for site in _sites(flat, circuit.num_qubits, seed)]
        options = {
            "optimization_level": optimization_level,
            "initial_layout": layout,
            "seed_transpiler": seed,
        }
        routed = _routed(_prepared(circuit, flat, target), target, chain, options)
        transpiled.append(_in_native_gates(routed, device))
    return transpiled[0] if isinstance(circuits, QuantumCircuit) else transpiled


def _refuse_transpiled(circuits: Sequence[QuantumCircuit], device: Device) -> None:
    """A transpiled circuit is as wide as the device, whose qubits seldom make one chain."""
    for circuit in circuits:
        if circuit.layout is not None and device.couplers is not None:
            try:
                best_chain(device, circuit.num_qubits)
            except TNNoiseError:
                raise TNNoiseError(
                    f"The circuit is already transpiled, and so has {circuit.num_qubits} qubits. "
                    "Give the circuit as it was before."
                ) from None


def _prepared(circuit: QuantumCircuit, flat: FlatCircuit, target: Target) -> QuantumCircuit:
    """The circuit without what Qiskit would misread, or could not build on the target."""
    if "box" in circuit.count_ops():
        circuit = _unboxed(circuit)
    if any(holds_impostor(item.operation) for item in circuit.data):
        circuit = spelled_out(circuit, holds_impostor)
    if flat.resets and "reset" not in target:
        circuit = spelled_out(circuit, lambda operation: not isinstance(operation, Gate))
        circuit.data = [item for item in circuit.data if item.name != "reset"]
    return circuit


def _unboxed(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with each box's contents between barriers, which is how a box is cut."""
    plain = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "box":
            plain.barrier(item.qubits)
            plain.compose(_unboxed(item.operation.body), item.qubits, item.clbits, inplace=True)
            plain.barrier(item.qubits)
        else:
            plain.append(item)
    return plain


def _routed(
    circuit: QuantumCircuit, target: Target, chain: Sequence[int], options: dict[str, Any]
) -> QuantumCircuit:
    """The output of Qiskit's preset pass manager, with help where that fails on its own."""
    with suppress(QiskitError, TypeError):
        return generate_preset_pass_manager(target=target, **options).run(circuit)
    circuit = _with_aligned_delays(circuit, target)
    with suppress(QiskitError, TypeError):
        return generate_preset_pass_manager(target=target, **options).run(circuit)
    # Qiskit's translator fails where couplers have different gates, but can route for one gate.
    uniform = _with_one_gate(target, chain)
    try:
        return generate_preset_pass_manager(target=uniform, **options).run(circuit)
    except (QiskitError, TypeError) as error:
        for operation, _ in flatten(circuit).operations:
            if isinstance(operation, Gate) and not is_unbound(operation):
                unitary_of(operation)  # names a faulty gate
            elif operation.name == "delay" and is_unbound(operation):
                raise TNNoiseError("A delay has an unbound duration. Assign it first.") from error
        raise TNNoiseError(
            f"Qiskit cannot transpile the circuit onto qubits {list(chain)}: {str(error)[:300]}"
        ) from error


def _with_aligned_delays(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit with delays rounded to the device's grid. Qiskit fails on any other."""
    device = Device(target)
    aligned = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name != "delay" or not isinstance(item.params[0], Real):
            aligned.append(item)
        elif (delay := device.valid_delay(item.operation)) is not None:
            aligned.append(delay, item.qubits)
    return aligned


def _with_one_gate(target: Target, chain: Sequence[int]) -> Target:
    """The target with ``cx`` in both directions on every coupler, and no other two-qubit gate."""
    timing = vars(target.timing_constraints())
    uniform = Target(num_qubits=target.num_qubits, dt=target.dt, **timing)
    for name, places in target.items():
        if (operation := target.operation_from_name(name)).num_qubits == 1:
            uniform.add_instruction(operation, dict(places), name=name)
    uniform.add_instruction(CXGate(), dict.fromkeys([*pairwise(chain), *pairwise(chain[::-1])]))
    return uniform


def _in_native_gates(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    """The routed circuit with only gates that the device has, at angles that it takes."""
    native = circuit.copy_empty_like()
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        if len(qubits) != 2 or device.supports(item.operation, qubits):
            native.append(item)
        else:
            for gate, where in device.translate_gate(item.operation, qubits):
                native.append(gate, where)
    return native


def _sites(flat: FlatCircuit, num_qubits: int, seed: int) -> list[int]:
    """The site of each of the circuit's qubits, chosen to need few swaps."""
    qubits = range(num_qubits)
    if all(b - a == 1 for a, b in flat.pairs):
        return list(qubits)
    if order := chain_order(qubits, flat.pairs):
        return [order.index(qubit) for qubit in qubits]
    skeleton = QuantumCircuit(len(qubits))
    for placed in flat.operations:
        if placed.is_two_qubit_gate:
            skeleton.cz(*placed.qubits)
    line = CouplingMap.from_line(len(qubits))
    layout = SabreLayout(line, seed=seed, swap_trials=8, layout_trials=8)
    return PassManager([layout]).run(skeleton).layout.initial_index_layout()


def _chain_target(device: Device, chain: Sequence[int]) -> Target:
    """The device with no couplers but the chain's."""
    full = device.target
    assert full is not None
    device.check_qubits(chain)
    for coupler in pairwise(chain):
        if device.lacks_coupler(coupler):
            raise TNNoiseError(
                f"physical_qubits is not a chain: {list(coupler)} are not coupled on the backend. "
                "Take one from best_chain."
            )
    width = full.num_qubits if full.qargs else max(chain) + 1
    couplers = {*pairwise(chain), *pairwise(chain[::-1])}
    timing = vars(full.timing_constraints())
    target = Target(num_qubits=width, dt=full.dt, qubit_properties=full.qubit_properties, **timing)
    for name, places in full.items():
        operation = full.operation_from_name(name)
        if isinstance(operation, type) or operation.num_qubits not in (1, 2):
            continue
        allowed = couplers if operation.num_qubits == 2 else {(qubit,) for qubit in range(width)}
        if not places or None in places:
            places = dict.fromkeys(sorted(allowed))
        if kept := {where: v for where, v in places.items() if where in allowed}:
            target.add_instruction(operation, kept, name=name)
    return target
