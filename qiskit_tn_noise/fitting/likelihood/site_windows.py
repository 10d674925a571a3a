"""Overlapping windows of sites, whose outcomes make up a likelihood along a chain."""

import numpy as np

#: Chains up to this length are one window, so that their likelihood is exact.
WINDOW = 6
# Added to probabilities and frequencies alike, which bounds the weight of rare outcomes.
FLOOR = 1e-5


def windows(num_qubits: int, width: int = WINDOW) -> list[range]:
    """Overlapping runs of sites that cover the chain, each two sites after the last."""
    starts = range(0, max(1, num_qubits - width + 2), 2)
    return [range(start, min(start + width, num_qubits)) for start in starts]


def given_overlap(sites: range, values: np.ndarray) -> np.ndarray:
    """For each outcome, the sum over all that agree on the sites shared with the last window."""
    groups = values.reshape(len(values), 2 ** (WINDOW - 2) if sites.start else 1, -1)
    return np.repeat(groups.sum(axis=2), groups.shape[2], axis=1)


def window_losses(sites: range, counts: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Each setting's loss on a window's new sites, given the others. It is 0 for a perfect match.

    Outcomes along the chain are nearly a Markov chain, so the windows' losses add up.
    """
    counts = counts + FLOOR * counts.sum(axis=1, keepdims=True)
    predicted = np.maximum(predicted, 0) + FLOOR
    ratios = counts / predicted * given_overlap(sites, predicted) / given_overlap(sites, counts)
    return np.sum(counts * np.log(ratios), axis=1)
