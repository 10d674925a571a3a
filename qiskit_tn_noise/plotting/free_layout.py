"""A drawing of any graph, the same each time, for those that are no known lattice."""

import numpy as np

from ..numerics.graph import Graph

# As long as the rows of IBM's largest devices, so that a chain needs no wider a figure.
_ROW_LENGTH = 16
# Enough for trees and lattices of a few hundred sites to settle.
_ROUNDS = 200
# Sites nearer than this many steps would hide the coupler between them.
_NEAREST = 0.9
# Between pieces, and between the rows of a chain: wider than any coupler there.
_GAP = 1.5


def free_positions(graph: Graph) -> np.ndarray:
    """Each site's ``(x, y)``, from 0. The graph's pieces are set side by side, in rows."""
    pieces = [list(piece) for piece in graph.pieces()]
    drawings = [_piece(graph.distances[np.ix_(piece, piece)]) for piece in pieces]
    drawings = [drawing - drawing.min(axis=0) for drawing in drawings]
    area = sum(np.prod(drawing.max(axis=0) + _GAP) for drawing in drawings)
    spots = np.zeros((graph.num_sites, 2))
    left = top = 0.0
    for piece, drawing in zip(pieces, drawings, strict=True):
        if left > np.sqrt(area):
            left = 0.0
            top = spots[:, 1].max() + _GAP
        spots[piece] = drawing + np.array([left, top])
        left = spots[piece, 0].max() + _GAP
    return spots


def _piece(distances: np.ndarray) -> np.ndarray:
    """A connected graph, from the number of couplers between each two of its sites."""
    count = len(distances)
    degrees = (distances == 1).sum(axis=1)
    if distances.max() == count - 1:
        end = np.argmax(distances.max(axis=1))
        return _snake(distances[end].astype(int))
    if (degrees == 1).sum() == count - 1:
        star = np.zeros((count, 2))
        star[degrees == 1] = _circle(count - 1, least_radius=1)
        return star
    # With over half of all pairs coupled, only a circle keeps the couplers off the qubits.
    if degrees.mean() > max(2, count / 2):
        return _GAP * _circle(count)
    return _upright(_spread(_relaxed(distances)), distances == 1)


def _snake(ranks: np.ndarray) -> np.ndarray:
    """A chain, in rows that run to the right and to the left in turn."""
    num_rows = -(-len(ranks) // _ROW_LENGTH)
    length = -(-len(ranks) // num_rows)
    rows, columns = np.divmod(ranks, length)
    return np.column_stack([np.where(rows % 2, length - 1 - columns, columns), _GAP * rows])


def _circle(count: int, least_radius: float = 0) -> np.ndarray:
    """Points one step apart, clockwise from the top."""
    angles = 2 * np.pi * np.arange(count) / count
    radius = max(least_radius, 0.5 / np.sin(np.pi / count))
    return radius * np.column_stack([np.sin(angles), -np.cos(angles)])


def _relaxed(distances: np.ndarray) -> np.ndarray:
    """Points whose distances are near those on the graph, by stress majorisation."""
    count = len(distances)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ distances**2 @ centring)
    spots = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))  # the long way along x
    # Leaves of one parent start on one spot, and only a nudge can part them.
    spots += np.random.default_rng(0).normal(0, 0.05, spots.shape)
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.pinv(_laplacian(weights), hermitian=True, rtol=1e-10)
    for _ in range(_ROUNDS):
        spots = inverse @ (_laplacian(weights * distances / _separations(spots)) @ spots)
    return spots


def _spread(spots: np.ndarray) -> np.ndarray:
    """Push apart the sites that crowd each other, as the leaves of a tree do."""
    for _ in range(_ROUNDS):
        overlaps = np.maximum(_NEAREST / _separations(spots) - 1, 0)
        spots = spots + 0.5 * _laplacian(overlaps) @ spots
    return spots * max(1, _NEAREST / _separations(spots).min())


def _upright(spots: np.ndarray, coupled: np.ndarray) -> np.ndarray:
    """Turn a drawing whose couplers are mostly at right angles, to lay them along the axes."""
    points = spots @ [1, 1j]
    couplers = (points[:, None] - points)[coupled]
    # The fourth power makes the four directions of a square lattice one.
    direction = np.mean((couplers / np.abs(couplers)) ** 4)
    if abs(direction) > 0.5:
        points = points * np.exp(-0.25j * np.angle(direction))
    return np.column_stack([points.real, points.imag])


def _separations(spots: np.ndarray) -> np.ndarray:
    """The distance between each two points, and infinity from each to itself."""
    points = spots @ [1, 1j]
    separations = np.abs(points[:, None] - points)
    np.fill_diagonal(separations, np.inf)
    return separations


def _laplacian(weights: np.ndarray) -> np.ndarray:
    return np.diag(weights.sum(axis=1)) - weights
