"""Tests for errors that join sites which are not neighbours."""

from collections.abc import Collection
from functools import cache, reduce

import numpy as np

from ...channels.generators import generators
from ...channels.twirl import Twirl
from ...numerics.graph import Graph
from ...numerics.pauli import COMMUTATION, LETTERS, batch_kron
from ..likelihood.mean_field import Batch
from ..likelihood.residuals import NUM_MOMENTS, score_moments, score_test
from ..likelihood.window_derivatives import far_paulis
from ..likelihood.window_likelihood import Survey, WindowLikelihood
from .findings import CROSSTALK
from .goodness import FALSE_ALARM, Verdict
from .misses import Miss

# Twirled, this angle is an error of 0.5%, as large as that of a gate.
_LARGEST_HARMLESS_ANGLE = 0.15
# The fit takes in such an error's mean effect. This part of it is left for a given circuit.
_LEFT_BY_THE_FIT = 0.1
# Each setting has a score for every two one-site Paulis. This many at once take 16 MB an array.
_MOST_PAIR_SCORES = 2_000_000


def check_three_site_rotations(verdict: Verdict, windows: WindowLikelihood, survey: Survey) -> None:
    """Test whether a rotation that reaches past neighbours, within a window, would fit better.

    ZZ with a neighbour, during a gate that does not commute with it, turns three adjacent sites.
    A twirl makes that a weak Pauli error, whose effect the fit of twirled repeats takes in. So it
    is tolerated where there are such repeats, and their other tests have the last word.
    """
    data = windows.data
    twirl = Twirl.of(data.layers[windows.layer], data.graph) if data.settings.twirls.any() else None
    num_tests = sum(scores.shape[1] for scores in survey.far_rotations.values())
    for number, scores in survey.far_rotations.items():
        window = windows.windows[number]
        labels, _ = far_paulis(data.graph, window)
        for label, p_value, angle in zip(labels, *score_test(scores), strict=True):
            letters = {site: p for site, p in zip(window.sites, label, strict=True) if p != "I"}
            miss = Miss.of_rotation(angle)
            is_harmless = (
                len(letters) == 3
                and abs(angle) < _LARGEST_HARMLESS_ANGLE
                and twirl is not None
                and _is_twirled_away(letters, twirl)
            )
            if not is_harmless:
                verdict.add(p_value, CROSSTALK, windows.layer, letters, miss=miss)
            elif p_value * num_tests < FALSE_ALARM:
                left = miss._replace(decay=_LEFT_BY_THE_FIT * miss.decay)
                verdict.tolerate(windows.layer, list(letters), left)
                excuse_traces(verdict, windows, letters)


def excuse_traces(verdict: Verdict, windows: WindowLikelihood, sites: Collection[int]) -> None:
    """Expect the scatter that a tolerated rotation of the sites leaves, up to one tile away."""
    tiling = windows.tiling
    touched = {tiling.tile_of[site] for site in sites}
    for tile in touched.union(*map(tiling.tile_graph.neighbours, touched)):
        verdict.excuse(windows.layer, tiling.tiles[tile])


def _is_twirled_away(letters: dict[int, str], twirl: Twirl) -> bool:
    """Whether some Pauli of the twirl reverses a rotation about the letters on their sites."""
    signs = [COMMUTATION[twirl.after[:, site], LETTERS.index(p)] for site, p in letters.items()]
    return bool((np.prod(signs, axis=0) < 0).any())


def distant_rotation_scores(
    batch: Batch, counts: list[np.ndarray], predicted: list[np.ndarray]
) -> np.ndarray:
    """Evidence that one site's state turns another, from each tile's counts and probabilities.

    A rotation about ``P_i Q_j`` turns site i about P by an angle proportional to ``<Q_j>``. The
    result holds the ``score_moments``, ``(moments, 3 sites, 3 sites)``, of each ``(i, P), (j, Q)``.

    Index legend: s setting, t repeat, z outcome, k one-site Pauli.
    """
    responses, fields = [], []
    for tile, repeat in zip(batch.tiles, batch.repeats, strict=True):
        turns, entries = _one_site_turns(tile.width)
        signs = batch.twirl_signs(tile)
        states = [repeat @ (signs[0] * batch.product_state(tile.sites)[..., None])]
        effects = [reduce(batch_kron, batch.effects[list(tile.sites)]) * signs[-1].mT]
        for step in range(1, batch.depth):
            states.append(repeat @ (signs[step] * states[-1]))
            effects.append(effects[-1] @ repeat * signs[-1 - step].mT)
        path = np.stack(states, axis=1)[..., 0]
        turned = np.tensordot(path, turns, (2, 2))
        responses.append(turned @ np.stack(effects[::-1], axis=1).mT)  # s t k z
        fields.append(path[..., entries])
    field = np.concatenate(fields, axis=2)
    moments = np.zeros((NUM_MOMENTS, field.shape[2], field.shape[2]))
    size = max(1, _MOST_PAIR_SCORES // field.shape[2] ** 2)
    for part in (slice(start, start + size) for start in range(0, len(field), size)):
        by_tile = [
            _turn_scores(response[part], field[part], observed[part], p[part])
            for response, observed, p in zip(responses, counts, predicted, strict=True)
        ]
        slopes, expected = np.concatenate(by_tile, axis=2)
        # The same rotation turns site j by the state of site i.
        moments += score_moments(slopes + slopes.mT, expected + expected.mT)
    in_site_order = np.argsort(np.repeat(np.concatenate(batch.tiling.tiles), 3), kind="stable")
    return moments[:, in_site_order[:, None], in_site_order]


def _turn_scores(
    response: np.ndarray, field: np.ndarray, observed: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """The slope and its variance, ``(2, s, k, j)``, for a tile's turn k by each site's Pauli j."""
    shots = observed.sum(axis=1, keepdims=True)
    count, depth, terms, outcomes = response.shape
    change = (response.reshape(count, depth, -1).mT @ field).reshape(count, terms, outcomes, -1)
    weights = 1 / (np.maximum(predicted, 0) + 5 / shots)
    scatter = weights**2 * (shots * np.maximum(predicted, 0) + observed) / 2
    slopes = np.einsum("skzj,sz->skj", change, weights * (observed - shots * predicted))
    return np.array([slopes, np.einsum("skzj,sz->skj", change**2, scatter)])


def check_distant_rotations(verdict: Verdict, graph: Graph, layer: int, scores: np.ndarray) -> None:
    """Judge summed ``distant_rotation_scores``, for every two sites that are not neighbours."""
    n = graph.num_sites
    p_values, angles = (x.reshape(n, 3, n, 3).swapaxes(1, 2) for x in score_test(scores))
    for a, b in np.transpose(graph.distant_pairs()).tolist():
        best = p_values[a, b].argmin()
        miss = Miss.of_rotation(angles[a, b].flat[best])
        verdict.add(9 * p_values[a, b].flat[best], CROSSTALK, layer, (a, b), miss=miss)


@cache
def _one_site_turns(width: int) -> tuple[np.ndarray, list[int]]:
    """The generators of a tile's one-site rotations, and where those Paulis lie in its vector."""
    if width == 1:
        return generators(("H:X", "H:Y", "H:Z"), 1), [1, 2, 3]
    return generators(("H:XI", "H:YI", "H:ZI", "H:IX", "H:IY", "H:IZ"), 2), [4, 8, 12, 1, 2, 3]
