"""Bricks: maps on one site or two neighbours, as real Pauli transfer matrices."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Operator

from ..errors import TNNoiseError
from ..channels.definitions import MAX_LAYER_EXPANSION, check_expansion
from .pauli import reverse_sites

# Beyond this, undoing a map multiplies the variance by more than 1e8.
SMALLEST_SINGULAR_VALUE = 1e-4


class SingularNoise(TNNoiseError):
    """Noise that cannot be undone. A caller who knows the chain restates it in physical qubits."""

    sites: list[int]
    smallest: float

    @classmethod
    def on(
        cls, sites: Iterable[int], smallest: float, chain: Sequence[int] | None = None
    ) -> "SingularNoise":
        """The refusal for some sites, on which ``smallest`` is the least singular value."""
        sites = list(sites)
        qubits = f"{sites} of the chain" if chain is None else [chain[site] for site in sites]
        error = cls(
            f"The channel is too near to singular on qubits {qubits} (smallest singular value "
            f"{smallest:.1e}), so it cannot be undone. Choose a chain that avoids them."
        )
        error.sites = sites
        error.smallest = smallest
        return error


class Brick(NamedTuple):
    """A transfer matrix ``(out, in)`` on ``site`` (4x4) or on ``site, site + 1`` (16x16)."""

    site: int
    ptm: np.ndarray

    @property
    def width(self) -> int:
        return 1 if len(self.ptm) == 4 else 2

    @property
    def sites(self) -> range:
        return range(self.site, self.site + self.width)


def brick_from_operation(operation: Any, qubits: Sequence[int] | int, num_qubits: int) -> Brick:
    """A brick from a Qiskit channel, operator or gate whose qubit k sits on ``qubits[k]``."""
    sites = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    if not all(isinstance(site, Integral) and 0 <= int(site) < num_qubits for site in sites):
        raise TNNoiseError(f"The qubits {sites} must be integers from 0 to {num_qubits - 1}.")
    if len(sites) not in (1, 2) or max(sites) - min(sites) != len(sites) - 1:
        raise TNNoiseError(
            f"An operation must act on one qubit or two neighbours, not on {sites}. "
            "Write it as a sequence of such operations."
        )
    if isinstance(operation, Gate) and operation.num_qubits == len(sites):
        holder = QuantumCircuit(len(sites))
        holder.append(operation, holder.qubits, copy=False)
        check_expansion(holder, MAX_LAYER_EXPANSION, exact=True)
    elif isinstance(operation, QuantumCircuit):
        check_expansion(operation, MAX_LAYER_EXPANSION, exact=True)
    try:
        if isinstance(operation, np.ndarray):
            operation = Operator(operation)  # PTM would read it as a transfer matrix
        ptm = PTM(operation).data
    except (QiskitError, TypeError, ValueError) as error:
        raise TNNoiseError(
            f"The operation on qubits {sites} is not a Qiskit channel, operator or bound gate: "
            f"{error}"
        ) from error
    if ptm.shape != (4 ** len(sites),) * 2:
        raise TNNoiseError(
            f"The operation has a transfer matrix of shape {ptm.shape}, which does not fit the "
            f"qubits {sites}."
        )
    if not np.isfinite(ptm).all() or np.abs(ptm.imag).max() > 1e-9:
        raise TNNoiseError(f"The operation on qubits {sites} must be finite and keep Hermiticity.")
    ascending = sites[0] < sites[-1]
    return Brick(int(min(sites)), (reverse_sites(ptm, 4) if ascending else ptm).real.copy())


def embed(brick: Brick, site: int, width: int) -> np.ndarray:
    """The brick's matrix on the ``width`` sites that start at ``site``."""
    before, after = brick.site - site, site + width - brick.site - brick.width
    return np.kron(np.kron(np.eye(4**before), brick.ptm), np.eye(4**after))


def merge(bricks: Iterable[Brick]) -> list[Brick]:
    """The same map, with each brick multiplied into a neighbour in time that covers it."""
    merged: list[Brick | None] = []
    latest: dict[int, int] = {}
    for brick in bricks:
        indices = {latest[site] for site in brick.sites if site in latest}
        earlier = {index: found for index in indices if (found := merged[index]) is not None}
        if len(earlier) == 1:
            ((index, host),) = earlier.items()
            if set(brick.sites) <= set(host.sites):
                merged[index] = Brick(host.site, embed(brick, host.site, host.width) @ host.ptm)
                continue
        for index, guest in earlier.items():
            if guest.width == 1:
                brick = Brick(brick.site, brick.ptm @ embed(guest, brick.site, brick.width))
                merged[index] = None
        latest.update(dict.fromkeys(brick.sites, len(merged)))
        merged.append(brick)
    return [brick for brick in merged if brick is not None]


def invert(bricks: Sequence[Brick]) -> list[Brick]:
    """The bricks of the inverse map, in time order."""
    for brick in bricks:
        smallest = np.linalg.svd(brick.ptm, compute_uv=False)[-1]
        if smallest < SMALLEST_SINGULAR_VALUE:
            raise SingularNoise.on(brick.sites, smallest)
    return [Brick(brick.site, np.linalg.inv(brick.ptm)) for brick in reversed(bricks)]


def apply_dense(bricks: Iterable[Brick], vectors: np.ndarray) -> np.ndarray:
    """Apply bricks to a Pauli vector ``(4^n,)`` or to the columns of ``(4^n, k)``."""
    shape = vectors.shape
    for brick in bricks:
        vectors = brick.ptm @ vectors.reshape(4**brick.site, len(brick.ptm), -1)
    return vectors.reshape(shape)
