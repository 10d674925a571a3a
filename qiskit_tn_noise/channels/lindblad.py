"""Between sparse Pauli-Lindblad maps and channels."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from ..errors import TNNoiseError
from ..numerics.bricks import Brick, merge
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import COMMUTATION, LETTERS, PAULIS, commutation, ptm_from_kraus

# The rounding of a logarithm near 1, summed over a brick's entries.
_ROUNDED_RATE = 1e-13


def bricks_from_rates(noise: PauliLindbladMap) -> list[Brick]:
    """The bricks of a Pauli-Lindblad map, in time order."""
    near, far = [], []
    for letters, qubits, rate in noise.to_sparse_list():
        if not np.isfinite(rate):
            raise TNNoiseError(f"The term {letters} on qubits {qubits} has the rate {rate}.")
        if not letters or not rate:
            continue
        paulis = {qubit: LETTERS.index(p) for qubit, p in sorted(zip(qubits, letters, strict=True))}
        if len(qubits) <= 2:
            near.append(_damping(paulis, rate))
        else:
            far.extend(_long_term(paulis, rate))
    # Pauli channels commute, so they can be sorted into few sheets.
    graph = Graph.covering(noise.num_qubits, (brick.sites for brick in near))
    near.sort(key=lambda brick: (brick.width, graph.colour(brick.sites), brick.sites))
    return merge(near + far)


def _damping(paulis: dict[int, int], rate: float) -> Brick:
    signs = reduce(np.kron, [COMMUTATION[pauli] for pauli in paulis.values()])
    return Brick(tuple(paulis), np.diag(np.exp(rate * (signs - 1))))


def _long_term(paulis: dict[int, int], rate: float) -> list[Brick]:
    """Clifford bricks carry the Pauli from site to site, until it is a one-site term."""
    ladder = []
    for pair in pairwise(paulis):
        control = PAULIS[paulis[pair[0]]]
        flip = PAULIS[1 + paulis[pair[1]] % 3]
        unitary = np.kron(PAULIS[0] + control, PAULIS[0]) + np.kron(PAULIS[0] - control, flip)
        ladder.append(Brick(pair, ptm_from_kraus(unitary / 2)))
    undone = [Brick(brick.sites, brick.ptm.T) for brick in reversed(ladder)]
    last = max(paulis)
    return [*ladder, _damping({last: paulis[last]}, rate), *undone]


def is_pauli_damping(bricks: Sequence[Brick]) -> bool:
    """Whether each brick only shrinks Paulis, as those of a map on neighbours do."""
    return all(np.array_equal(b.ptm, np.diag(np.abs(b.ptm.diagonal()))) for b in bricks)


def rates_from_bricks(graph: Graph, bricks: Sequence[Brick]) -> PauliLindbladMap:
    """The rates of bricks that only shrink Paulis.

    Each brick is read on its own, so a large rate does not drown its neighbours in rounding.
    """
    rates = _no_rates(graph)
    for sites, ptm in bricks:
        # A Pauli that is erased gets the smallest fidelity of a float, and so a rate in the 100s.
        own = _rates_of(np.maximum(ptm.diagonal(), np.finfo(float).tiny))
        rates[sites] += own
        if len(sites) == 2:
            rates[sites[:1]] += own[:, 0]
            rates[sites[1:]] += own[0]
    return _as_map(graph, rates)


def rates_from_marginals(graph: Graph, marginals: Iterable[Brick]) -> PauliLindbladMap:
    """The map on sites and couplers that has the Pauli fidelities of their marginals."""
    rates = _no_rates(graph)
    for sites, ptm in marginals:
        if ptm.diagonal().min() <= 0:
            raise TNNoiseError(
                f"A Pauli fidelity on qubits {list(sites)} of the layer is not positive, so the "
                "channel has no Pauli-Lindblad form. Use to_arrays() instead."
            )
        own = _rates_of(ptm.diagonal())
        rates[sites] += own
        if len(sites) == 2:
            # A site's own fidelities count the pair terms that touch it.
            rates[sites[:1]] -= own[:, 1:].sum(axis=1)
            rates[sites[1:]] -= own[1:].sum(axis=0)
    return _as_map(graph, rates)


def _rates_of(fidelities: np.ndarray) -> np.ndarray:
    """The rates on one site or two, with an axis for the Pauli of each."""
    width = 1 if len(fidelities) == 4 else 2
    return (commutation(width) @ np.log(fidelities) / 4**width).reshape((4,) * width)


def _no_rates(graph: Graph) -> dict[Sites, np.ndarray]:
    return {sites: np.zeros((4,) * len(sites)) for sites in graph.couplers + graph.singles}


def _as_map(graph: Graph, rates: dict[Sites, np.ndarray]) -> PauliLindbladMap:
    """Entries with an I are unused."""
    terms = [
        ("".join(LETTERS[pauli] for pauli in paulis), list(sites), rate)
        for sites, own in rates.items()
        for paulis, rate in np.ndenumerate(own)
        if all(paulis) and abs(rate) > _ROUNDED_RATE
    ]
    return PauliLindbladMap.from_sparse_list(terms, num_qubits=graph.num_sites)
