"""Where the training of a free LPDO starts: at random, or at a channel that is already known."""

import numpy as np

from ...channels.channel import Channel
from ...numerics import lpdo, mpo
from ...numerics.pauli import COMMUTATION, PAULIS
from . import calculus

# A start need only be near its target, since training follows.
_MATCH_STEPS = 400
# A Delta for each site that no experiment resolves.
_MATCH_GOAL = 2e-9


def gaussian_start(width: int, bond: int, kraus: int, rng: np.random.Generator) -> np.ndarray:
    """Random tensors whose trace is ``2^n`` on average."""
    variance = 2 / (8 * kraus * bond ** (1 - 1 / width))
    return variance**0.5 * _gaussian((width, bond, 2, 2, kraus, bond), rng)


def closest_lpdo(channel: Channel, bond: int, kraus: int, rng: np.random.Generator) -> np.ndarray:
    """An LPDO of the given dimensions that is close to a channel near the identity."""
    shape = (bond, 2, 2, kraus, bond)
    exact = channel.kraus_tensors
    if exact is None and channel.bricks is not None and is_two_sheets(channel):
        exact = tuple(lpdo.from_bricks(channel.num_qubits, channel.bricks))
    if exact is not None and all(len(t) <= bond and t.shape[3] <= kraus for t in exact):
        return calculus.stack(exact, shape)
    target = mpo.compress(channel.to_arrays(), 1e-7, max_bond=64)
    start = calculus.stack(_pauli_chain(target, bond, kraus), shape)
    start = start + 3e-3 * _gaussian(start.shape, rng)  # zeros would be a saddle
    goal = _MATCH_GOAL * channel.num_qubits
    return calculus.match(start, target, mpo.overlap(target, target), goal, _MATCH_STEPS)


def wake(start: np.ndarray, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Nearly the same channel, with a gradient toward errors that it lacks, on a mask of sites.

    An error on several sites is a product of entries that open a bond index, carry it and close it.
    At zero none of them has a gradient. Entries that carry or close an index that nothing opens
    change no probability, so they may start large.
    """
    result = start + 1e-3 * _gaussian(start.shape, rng) * sites.reshape(-1, 1, 1, 1, 1, 1)
    for site in range(1, len(start)):
        if sites[site - 1] and sites[site]:
            idle = np.flatnonzero(~start[site - 1].any(axis=(0, 1, 2, 3)))
            entries = _gaussian((len(idle), 2, 2, start.shape[-1]), rng)
            entries[..., 1:] *= start.shape[-1] ** -0.5
            result[site, idle, :, :, 0] = 0.25 * entries
    return result


def _gaussian(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def is_two_sheets(channel: Channel) -> bool:
    """Whether the channel has at most one brick on each bond, and so an LPDO of bond 4."""
    pairs = [brick.sites for brick in channel.bricks or () if brick.width == 2]
    return len(set(pairs)) == len(pairs)


def _pauli_chain(target: list[np.ndarray], bond: int, kraus: int) -> list[np.ndarray]:
    """The LPDO of a Markov chain of Pauli errors with the channel's errors on each pair.

    A site's Kraus index names its error, and the bonds carry the amplitudes' correlations.
    """
    singles = [COMMUTATION @ np.diag(m) / 4 for m in mpo.marginals(target, 1)]
    singles = [np.maximum(single, 1e-12) for single in singles]
    lefts = [np.ones((1, 4))]
    rights = []
    for site, marginal in enumerate(mpo.marginals(target, 2)):
        pair = COMMUTATION @ np.diag(marginal).reshape(4, 4) @ COMMUTATION / 16
        u, s, vt = np.linalg.svd(np.sqrt(np.maximum(pair, 0)))
        rights.append((u * s**0.5)[:, :bond] / singles[site][:, None] ** 0.25)
        lefts.append((s[:, None] ** 0.5 * vt)[:bond] / singles[site + 1] ** 0.25)
    rights.append(np.ones((4, 1)))
    tensors = []
    for site, (left, right) in enumerate(zip(lefts, rights, strict=True)):
        ends = (site == 0) + (site == len(target) - 1)
        scaled = left * singles[site] ** (ends / 4)
        kept = np.argsort(-singles[site])[:kraus]
        tensors.append(np.einsum("lk,kab,kr->labkr", scaled, PAULIS, right)[:, :, :, kept])
    return tensors
