"""The goodness of fit of the local model."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...channels.parameters import SPAM_TERMS, Parameters
from ...channels.spam import SPAM
from ...numerics.bricks import Brick
from ...numerics.graph import Graph, Sites
from ...numerics.pauli import batch_kron
from ...tomography.data import TomographyData
from ..likelihood.residuals import NUM_MOMENTS, score_test, tail
from ..likelihood.threads import thread_map
from ..likelihood.tile_windows import Batch, window_sites
from ..likelihood.window_likelihood import Survey, WindowLikelihood
from ..solver.layout import lower_bounds, spam_indices
from ..solver.newton import newton_step
from ..solver.priors import Prior
from ..solver.sparse_matrix import SparseMatrix
from .crosstalk import check_distant_rotations, distant_rotation_scores
from .findings import CROSSTALK, DRIFT, NOT_CONVERGED
from .goodness import Comparison, Verdict, too_few_to_hold_out
from .leakage import measure_leaks
from .misses import Miss

#: The matrices of ``Batch.noise``, and SPAM.
LayerModel = tuple[list[np.ndarray], SPAM]

# Enough shots for any correlation worth knowing of, and a bound on the n^2 cost.
_MOST_SHOTS_CORRELATED = 2_000_000
# For each parameter of a place; this is a step of one standard error.
_MOST_GAIN_LEFT = 0.5
# The predicted covariances reach over three tiles.
_LINKED_SITES = 6


def check_layer(
    verdict: Verdict,
    windows: WindowLikelihood,
    by_fold: Sequence[LayerModel],
    *,
    fitted: float = 0.0,
    variants: Sequence[LayerModel] = (),
) -> None:
    """Compare each fold's settings with a model that was fitted without them.

    ``fitted`` counts the parameters of a window. ``variants`` are draws from the uncertainty of a
    model that was fitted to other data.
    """
    data, tiles = windows.data, windows.tiles
    predicted = [np.empty_like(counts) for counts in windows.counts]
    ideal = [np.empty((len(data), 2**tile.width)) for tile in tiles]
    tile_counts = _by_tile(tiles, windows.counts)
    linked = np.zeros((len(data), data.num_qubits, _LINKED_SITES), dtype=np.float32)

    def predict(task: tuple[np.ndarray, Batch]) -> np.ndarray | float:
        indices, batch = task
        triples = batch.triple_outcomes() if batch.depth > 1 else []
        pairs = batch.pair_outcomes(triples)
        for result, probabilities in zip(predicted, pairs, strict=True):
            result[indices] = probabilities
        for number, result in enumerate(ideal):
            result[indices] = batch.ideal_outcomes(number)
        for found in (triples, pairs):
            for tile, probabilities in zip(tiles, found, strict=False):
                store_covariances(linked, indices, tile.sites[0], probabilities)
        if variants or data.num_qubits < 3:
            return 0.0
        own = [counts[indices] for counts in tile_counts]
        return distant_rotation_scores(batch, own, _by_tile(tiles, pairs))

    scores = np.zeros((NUM_MOMENTS, 3 * data.num_qubits, 3 * data.num_qubits))
    for fold, model in enumerate(by_fold):
        scores += sum(thread_map(predict, windows.batches(*model, windows.folds == fold)))
    check_distant_rotations(verdict, windows.layer, scores)
    others = [windows.predict(*model) for model in variants]
    for number, window in enumerate(windows.windows):
        noiseless = reduce(batch_kron, [ideal[tile][..., None] for tile in window])[..., 0]
        sites = tuple(window_sites(tiles, window))
        arrays = (data.depths, windows.counts[number], predicted[number], noiseless)
        draws = [other[number] for other in others]
        verdict.compare(Comparison(windows.layer, sites, *arrays, fitted / len(data), draws))
    tile_draws = [_by_tile(tiles, other) for other in others]
    for number, probabilities in enumerate(_by_tile(tiles, predicted)):
        arrays = (data.depths, tile_counts[number], probabilities, ideal[number])
        draws = [draw[number] for draw in tile_draws]
        verdict.compare_decay(Comparison(windows.layer, tiles[number].sites, *arrays, 0.0, draws))
        verdict.allow_for(measure_leaks(windows.layer, tiles[number], *arrays[:3]))
    check_distant_pairs(verdict, data, windows.layer, linked)


def _by_tile(tiles: list[Brick], by_window: list[np.ndarray]) -> list[np.ndarray]:
    """Each tile's share of the counts or probabilities of ``pair_windows``."""
    split = [
        x.reshape(len(x), 2**tile.width, -1) for tile, x in zip(tiles, by_window, strict=False)
    ]
    return [*(x.sum(axis=2) for x in split), split[-1].sum(axis=1)][: len(tiles)]


def check_own_data(verdict: Verdict, windows: WindowLikelihood, parameters: Parameters) -> None:
    """Where no settings can be held out, the fit must at least match those that it was given."""
    depths = windows.data.depths
    if too_few_to_hold_out(depths).any():
        predicted = windows.predict(windows.noise(parameters), parameters.spam())
        for window, *arrays in zip(windows.windows, windows.counts, predicted, strict=True):
            verdict.compare_own(windows.layer, window_sites(windows.tiles, window), depths, *arrays)


def check_convergence(
    verdict: Verdict,
    parameters: Parameters,
    gradient: np.ndarray,
    fisher: SparseMatrix,
    prior: Prior,
) -> None:
    """Name each brick and detector where the optimizer stopped with much left to gain."""
    step, _ = newton_step(parameters, gradient, fisher, prior)
    gains = -step * (gradient + prior.gradient(parameters.values)) / 2
    misses, indices = _as_misses(parameters, step), np.arange(len(step))
    places: list[tuple[int | None, Sites, np.ndarray]] = [
        (slot.layer, slot.sites, indices[span])
        for slot, span in zip(parameters.slots, parameters.spans, strict=True)
    ]
    for site in range(parameters.num_qubits):
        places.append((None, (site,), spam_indices(parameters, [site])))
    for layer, sites, own in places:
        if not gains[own].sum() <= _MOST_GAIN_LEFT * len(own):
            verdict.add(0.0, NOT_CONVERGED, layer, sites, miss=Miss(*misses[own].sum(axis=0)))


def check_drift(verdict: Verdict, layer: int, parameters: Parameters, survey: Survey) -> None:
    """Test whether any one parameter would fit better if it changed with time."""
    p_values, changes = score_test(survey.by_trend)
    # A trend has unit variance, so a steady one ends this far from its mean.
    misses = _as_misses(parameters, np.sqrt(3) * np.abs(changes).max(axis=0))
    places = [slot.sites_of(term) for slot in parameters.slots for term in slot.terms]
    places += [(site,) for site in range(parameters.num_qubits) for _ in SPAM_TERMS]
    for index in np.flatnonzero(survey.by_trend[1, 0]):
        p_value = 2 * p_values[:, index].min()
        verdict.add(p_value, DRIFT, layer, places[index], miss=Miss(*misses[index]))


def _as_misses(parameters: Parameters, changes: np.ndarray) -> np.ndarray:
    """The fields of a ``Miss`` for a change of each parameter, ``(parameters, 3)``."""
    sizes, misses = np.abs(changes), np.zeros((len(changes), 3))
    is_spam = np.arange(len(sizes)) >= parameters.spam_span.start
    is_angle = np.isinf(lower_bounds(parameters))
    # A flip shrinks half of the Paulis by twice its rate, and a twirled rotation by angle^2 / 2.
    shrinking = np.where(is_angle, sizes * (2 * np.abs(parameters.values) + sizes) / 4, sizes)
    misses[is_spam, 0] = 2 * shrinking[is_spam]
    misses[~is_spam, 1] = shrinking[~is_spam]
    misses[~is_spam, 2] = (sizes * is_angle)[~is_spam]
    return misses


def check_calibration(
    verdict: Verdict, data: TomographyData, spam: SPAM, variants: Sequence[SPAM] = ()
) -> None:
    """Compare depth-0 settings with independent detectors, on each two neighbours."""

    def outcomes(model: SPAM, sites: tuple[int, ...]) -> np.ndarray:
        states = model.prepared_states(data.states)[..., None]
        singles = [
            model.povms[site, data.bases[:, site]] @ states[site, data.preparations[:, site]]
            for site in sites
        ]
        return reduce(batch_kron, singles)[..., 0]

    ideal = SPAM.ideal(data.num_qubits)
    graph = Graph.path(data.num_qubits)
    for sites in graph.couplers or graph.singles:
        arrays = (data.shots.histogram(sites), outcomes(spam, sites), outcomes(ideal, sites))
        draws = [outcomes(variant, sites) for variant in variants]
        verdict.compare(Comparison(None, sites, data.depths, *arrays, 0.0, draws))
        if verdict.same_data:
            verdict.compare_own(None, sites, data.depths, *arrays[:2])


def store_covariances(
    linked: np.ndarray, settings: np.ndarray | slice, first_site: int, probabilities: np.ndarray
) -> None:
    """Enter a window's covariances into the ``linked`` of :func:`check_distant_pairs`."""
    width = probabilities.shape[1].bit_length() - 1
    bits = (np.arange(2**width)[:, None] >> np.arange(width)[::-1]) & 1
    means = probabilities @ bits
    for k in range(width):
        products = probabilities @ (bits[:, k, None] * bits[:, k:])
        linked[settings, first_site + k, : width - k] = products - means[:, k, None] * means[:, k:]


def check_distant_pairs(
    verdict: Verdict, data: TomographyData, layer: int, linked: np.ndarray
) -> None:
    """Test whether two sites' outcomes are more correlated than the chain between explains.

    ``linked[setting, site, k]`` is the predicted covariance of ``site`` and ``site + k``.
    """
    n, shots, counts = data.num_qubits, data.shots, data.shots.weights()
    first, second = Graph.path(n).distant_pairs()
    gaps = second - first
    near = gaps < _LINKED_SITES
    most = max(1, _MOST_SHOTS_CORRELATED // len(data)) if shots.counts is None else None
    for depth in np.unique(data.depths).tolist():
        squares, used, excess = np.zeros((3, len(first)))
        for setting in np.flatnonzero(data.depths == depth):
            span = slice(*shots.offsets[setting : setting + 2])
            rows, weights = shots.rows[span][:most], counts[span][:most].astype(np.float32)
            bits = np.unpackbits(rows, axis=1, count=n, bitorder="little").astype(np.float32)
            total = float(weights.sum())
            if total < 12:
                continue
            means = weights @ bits / total
            bits -= means
            measured = ((bits.T * weights) @ bits)[first, second] / (total - 1)
            measured[near] -= linked[setting, first[near], gaps[near]]
            variances = means * (1 - means)
            expected = total * variances[first] * variances[second]
            # With fewer expected coincidences, a covariance is far from Gaussian.
            usable = expected >= 3
            squares += usable * (measured * total) ** 2 / np.maximum(expected, 3) * (1 - 1 / total)
            used += usable
            excess += usable * (measured**2 - expected / total**2)
        # Chi-squared is a little too narrow for counts; the factor allows for that.
        p_values = tail(squares / 1.05, used)
        # Two sites' signs have four times the covariance of their bits.
        decays = 4 * np.sqrt(np.maximum(excess, 0) / np.maximum(used, 1)) / data.depths.max()
        for pair in np.flatnonzero(used):
            test = p_values[pair], CROSSTALK, layer, (first[pair], second[pair]), depth
            verdict.add(*test, miss=Miss(decay=decays[pair]), excusable=near[pair])
