"""A linear map on some qubits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from qiskit.quantum_info import PTM, Pauli, PauliLindbladMap

from ..errors import TNNoiseError, require_integer
from ..numerics import dense, lpdo, mpo, weak_bricks
from ..numerics.bricks import Brick, are_weak, invert, merge
from ..numerics.graph import Graph
from ..numerics.mpo_inverse import DEFAULT_MAX_BOND, invert_mpo
from ..numerics.pauli import pauli_indices, reverse_sites
from . import lindblad
from .marginals import WIDEST_EXACT_GRAPH, marginals, process_fidelities
from .operations import OperationLike, brick_from_operation

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, TensorNetwork

# A transfer matrix on 7 qubits takes 4 GB as a Qiskit operator.
MAX_PTM_QUBITS = 6


class Channel:
    """A map on some qubits, such as the noise that follows a layer of gates.

    Build one with :meth:`from_local` or :meth:`from_pauli_lindblad`, or take it from a
    :class:`NoiseProfile`. The constructor is internal. A channel never changes.

    Attributes:
        num_qubits: The number of sites.
        residual: For the result of :meth:`inverse`, how far it is from exact; otherwise None.
    """

    def __init__(
        self,
        num_qubits: int,
        *,
        bricks: Iterable[Brick] | None = None,
        kraus_tensors: Sequence[np.ndarray] | None = None,
        mpo_tensors: Sequence[np.ndarray] | None = None,
    ) -> None:
        if [bricks is None, kraus_tensors is None, mpo_tensors is None].count(False) != 1:
            raise TNNoiseError("Build a Channel with from_local() or from_pauli_lindblad().")
        self.num_qubits = require_integer("num_qubits", num_qubits)
        self.bricks = None if bricks is None else tuple(bricks)
        self.kraus_tensors = None if kraus_tensors is None else tuple(kraus_tensors)
        self._mpo = None if mpo_tensors is None else list(mpo_tensors)
        # The pairs of sites that the map joins directly.
        self.graph = Graph.covering(self.num_qubits, (b.sites for b in self.bricks or ()))
        self.is_chain = self.graph.is_chain
        self.residual: float | None = None
        self._inverses: dict[tuple[float | None, int], Channel] = {}

    @classmethod
    def from_local(
        cls, num_qubits: int, operations: Iterable[tuple[OperationLike, Sequence[int]]]
    ) -> Channel:
        """Compose operations on one qubit or any two.

        Args:
            num_qubits: The number of sites.
            operations: Pairs ``(operation, qubits)`` in time order. An operation is a Qiskit
                channel, operator or gate, or an Aer error; its qubit k acts on ``qubits[k]``.

        Example:
            >>> from qiskit.circuit.library import RZZGate
            >>> channel = Channel.from_local(3, [(RZZGate(0.2), [1, 2])])
            >>> round(channel.process_fidelity(), 4)  # cos(0.1) squared
            0.99
        """
        num_qubits = require_integer("num_qubits", num_qubits)
        bricks = []
        if not isinstance(operations, Iterable):
            raise TNNoiseError(f"Expected a list of pairs (operation, qubits), not {operations!r}.")
        for entry in operations:
            if not isinstance(entry, Sequence) or len(entry) != 2:
                raise TNNoiseError(f"Expected a pair (operation, qubits), not {entry!r}.")
            bricks.append(brick_from_operation(entry[0], entry[1], num_qubits))
        return cls(num_qubits, bricks=merge(bricks))

    @classmethod
    def from_pauli_lindblad(cls, noise: PauliLindbladMap) -> Channel:
        """The channel of a Pauli-Lindblad map whose qubit i is site i."""
        if not isinstance(noise, PauliLindbladMap):
            raise TNNoiseError(f"Expected a PauliLindbladMap, not {type(noise).__name__}.")
        return cls(noise.num_qubits, bricks=lindblad.bricks_from_rates(noise))

    def _tensors(self) -> list[np.ndarray]:
        if self._mpo is None:
            if self.kraus_tensors is not None:
                self._mpo = lpdo.to_mpo(self.kraus_tensors)
            else:
                self._mpo = mpo.from_bricks(self.num_qubits, self.bricks or ())
        return self._mpo

    def to_arrays(self) -> list[np.ndarray]:
        """The Pauli transfer matrix as real site tensors ``(left, out, in, right)``.

        They are exact on a chain. Other couplers are folded into a limited bond, with a warning if
        that loses anything of note.
        """
        return [tensor.copy() for tensor in self._tensors()]

    def to_mpo(self) -> MatrixProductOperator:
        """The Pauli transfer matrix as a quimb MPO, whose upper indices are the outputs."""
        from quimb.tensor import MatrixProductOperator

        arrays = self.to_arrays()
        arrays[0] = arrays[0][0]
        arrays[-1] = arrays[-1][..., 0]
        return MatrixProductOperator(arrays, shape="ludr")

    def to_lpdo(self) -> TensorNetwork:
        """The Kraus operators as a quimb network: one half of the LPDO.

        Site i has the tag ``I{i}`` and the open indices ``k{i}`` (output), ``b{i}`` (input) and
        ``kraus{i}``. Joining the Kraus indices to those of the conjugate gives the channel.
        """
        from quimb.tensor import Tensor, TensorNetwork

        if self.kraus_tensors is not None:
            arrays = list(self.kraus_tensors)
        elif self.bricks is not None:
            arrays = lpdo.from_bricks(self.num_qubits, self.bricks)
        else:
            raise TNNoiseError("This map has no Kraus form. Use to_mpo() instead.")
        network = TensorNetwork(
            Tensor(
                array.copy(), (f"bond{i}", f"k{i}", f"b{i}", f"kraus{i}", f"bond{i + 1}"), f"I{i}"
            )
            for i, array in enumerate(arrays)
        )
        return network.isel({"bond0": 0, f"bond{self.num_qubits}": 0})

    def to_ptm(self) -> PTM:
        """The dense Qiskit transfer matrix, for up to 6 qubits."""
        if self.num_qubits > MAX_PTM_QUBITS:
            raise TNNoiseError(
                f"A dense transfer matrix is limited to {MAX_PTM_QUBITS} qubits, and this channel "
                f"has {self.num_qubits}. Use ptm_element() or to_mpo()."
            )
        return PTM(reverse_sites(self._matrix(), 4))

    def _matrix(self) -> np.ndarray:
        if self.is_chain:
            return mpo.to_dense(self._tensors())
        return dense.matrix_of(self.bricks or (), self.num_qubits)

    def to_pauli_lindblad(self) -> PauliLindbladMap:
        """The Pauli twirl of the channel, as rates on single sites and neighbours.

        It has the channel's fidelity for every Pauli on one site or two neighbours. Coherent and
        non-unital parts are dropped, and longer terms are folded into shorter ones. Where the
        twirl is not of this form, some rates can be negative.
        """
        graph = self.graph
        bricks = self.bricks
        if (
            bricks
            and lindblad.is_pauli_damping(bricks)
            and all(brick.ptm.diagonal().all() for brick in bricks)
        ):
            return lindblad.rates_from_bricks(graph, bricks)
        places = graph.singles + graph.couplers
        return lindblad.rates_from_marginals(graph, map(Brick, places, marginals(self, places)))

    def ptm_element(self, out: Pauli | str, in_: Pauli | str) -> float:
        """``Tr[out N(in_)] / 2^n`` for two Paulis or labels, with site 0 rightmost."""
        out_indices, out_sign = pauli_indices(out, self.num_qubits)
        in_indices, in_sign = pauli_indices(in_, self.num_qubits)
        if not self.is_chain:
            from ..numerics.sparse_paulis import matrix_element  # numba takes a while to import

            element = matrix_element(self.bricks or (), out_indices, in_indices)
            return float(out_sign * in_sign * element)
        return float(out_sign * in_sign * mpo.element(self._tensors(), out_indices, in_indices))

    def distance(self, other: Channel) -> float:
        """Delta: the squared Frobenius distance between the channels, over ``4^n``.

        Beyond six qubits that are not a chain, it is that of belief propagation.
        """
        if not isinstance(other, Channel) or other.num_qubits != self.num_qubits:
            raise TNNoiseError(f"Expected a Channel on {self.num_qubits} qubits, not {other!r}.")
        both = (self, other)
        if not all(channel.is_chain for channel in both):
            if self.num_qubits <= WIDEST_EXACT_GRAPH:
                return float(np.sum((self._matrix() - other._matrix()) ** 2) / 4**self.num_qubits)
            if all(channel.bricks is not None and are_weak(channel.bricks) for channel in both):
                return weak_bricks.distance(self.bricks or (), other.bricks or ())
        return mpo.distance(self._tensors(), other._tensors())

    def process_fidelity(self) -> float:
        """The process fidelity to the identity."""
        return process_fidelities(self, [tuple(range(self.num_qubits))])[0]

    def inverse(
        self, *, tolerance: float | None = None, max_bond: int = DEFAULT_MAX_BOND
    ) -> Channel:
        """The inverse map, which is in general not a physical channel.

        A channel made of local operations is inverted exactly, one operation at a time. Any other
        is inverted as an MPO, by least-squares sweeps and then variational refinement. The result's
        ``residual`` is the squared Frobenius norm of ``N inverse - 1``, over ``4^n``.

        Args:
            tolerance: The residual at which the bond of the inverse stops growing; by default,
                2e-9 for each qubit.
            max_bond: The largest bond that the sweeps try.

        Raises:
            TNNoiseError: If the channel is too near to singular. The message names the qubits.
        """
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise TNNoiseError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
        options = (tolerance, require_integer("max_bond", max_bond))
        if options not in self._inverses:
            if self.bricks is not None:
                inverse = Channel(self.num_qubits, bricks=invert(self.bricks))
                residual = 0.0
            else:
                tensors, residual = invert_mpo(
                    self._tensors(), tolerance=tolerance, max_bond=max_bond
                )
                inverse = Channel(self.num_qubits, mpo_tensors=tensors)
            inverse.residual = residual
            self._inverses[options] = inverse
        return self._inverses[options]

    def __repr__(self) -> str:
        return f"<Channel on {self.num_qubits} qubits, fidelity {self.process_fidelity():.5f}>"


def are_on_a_chain(graph: Graph, channels: Iterable[Channel]) -> bool:
    """Whether no coupler, and no noise of the channels, leaves the chain."""
    return graph.is_chain and all(channel.is_chain for channel in channels)
