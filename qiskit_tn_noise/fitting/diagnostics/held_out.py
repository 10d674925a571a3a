"""Judging any channel by settings that it was not fitted to."""

from collections.abc import Sequence

import numpy as np

from ...channels.channel import Channel
from ...channels.spam import SPAM
from ...errors import TNNoiseError
from ...numerics.light_cone import brick_outcomes
from ...tomography.data import TomographyData
from ..likelihood.input_states import evolved_states, input_states
from ..likelihood.site_windows import window_losses, windows
from .correlations import Covariances, check_distant_pairs
from .goodness import Comparison, Verdict

# Narrower than the likelihood's windows: fewer outcomes make a sharper test, and name the place.
_CHECKED_SITES = 4
#: A layer's settings are dealt into this many folds, each of which is tested against the others.
FOLDS = 5


def folds_of(data: TomographyData) -> np.ndarray:
    """The fold of each setting."""
    return np.random.default_rng(0).permutation(len(data)) % FOLDS


def applied_layers(data: TomographyData) -> list[int]:
    """The layers that some setting applies."""
    return np.unique(data.settings.layer_indices[data.depths > 0]).tolist()


def settings_of(data: TomographyData, layer: int) -> np.ndarray:
    """The indices of the settings that apply a layer and have shots."""
    applied = (data.depths > 0) & (data.settings.layer_indices == layer)
    found = np.flatnonzero(applied & (data.shots.per_setting() > 0))
    if not len(found):
        raise TNNoiseError(
            f"The data has no shots that apply layer {layer}. Add some, or drop the layer."
        )
    return found


def layer_data(data: TomographyData, layer: int) -> TomographyData:
    """The data of one layer, with twins as one setting, in which their pulse errors cancel."""
    indices = settings_of(data, layer)
    own = data if len(indices) == len(data) else data.select(indices)  # large data is not copied
    is_twin = own.settings.twins()
    return own.with_shots(own.settings.select(~is_twin), own.shots.pooled(is_twin))


def advantage(rival: np.ndarray, own: np.ndarray) -> float:
    """By how many standard errors one model's losses on some settings are below a rival's."""
    gains = rival - own
    spread = float(np.linalg.norm(gains - gains.mean()))
    return float(gains.sum()) / spread if spread > 1e-9 and len(gains) > 2 else 0.0


def predict(
    data: TomographyData, layer: int, channel: Channel, spam: SPAM, runs: Sequence[range]
) -> list[np.ndarray]:
    """The probabilities ``(settings, outcomes)`` of each run of sites, after one layer.

    Index legend: b setting; z outcomes; l, r bonds of the channel; s, t of the state; o, i Paulis.
    """
    states = input_states(data.settings, spam)
    effects = spam.povms[np.arange(data.num_qubits), data.bases]
    if channel.bricks is not None:
        bricks = [*data.frozen_layers[layer].bricks, *channel.bricks]
        return brick_outcomes(bricks, states, effects, runs)
    tensors = channel.to_arrays()
    count = len(data)
    evolved = evolved_states(states, data.frozen_layers[layer])

    def across(edge: np.ndarray, state: np.ndarray, tensor: np.ndarray) -> np.ndarray:
        """``(b, z, s, l)``, ``(b, s, i, t)`` and ``(l, o, i, r)`` to ``(b, z, t, o, r)``."""
        mixed = state.reshape(count, 1, state.shape[1], -1).swapaxes(2, 3) @ edge
        return np.tensordot(
            mixed.reshape(*edge.shape[:2], 4, -1, len(tensor)), tensor, ((2, 4), (2, 0))
        )

    lefts = [np.ones((count, 1, 1, 1))]
    rights = [np.ones((count, 1, 1, 1))]
    for site in range(data.num_qubits - 1):
        lefts.append(across(lefts[-1], evolved[site], tensors[site][:, :1])[:, :, :, 0])
        mirrored = evolved[-1 - site].swapaxes(1, 3), tensors[-1 - site].swapaxes(0, 3)[:, :1]
        rights.append(across(rights[-1], *mirrored)[:, :, :, 0])
    results = []
    for run in runs:
        edge = lefts[run.start]
        for site in run:
            edge = effects[:, site, None, None] @ across(edge, evolved[site], tensors[site])
            edge = edge.swapaxes(2, 3).reshape(count, -1, edge.shape[2], edge.shape[4])
        results.append(np.sum(edge * rights[data.num_qubits - run.stop], axis=(2, 3)))
    return results


class HeldOut:
    """A channel's predictions for settings of one layer, on the likelihood's windows."""

    def __init__(self, data: TomographyData, layer: int, predicted: Sequence[np.ndarray]) -> None:
        self.data, self.layer, self.predicted = data, layer, predicted
        self.windows = windows(data.num_qubits)

    @classmethod
    def of(cls, data: TomographyData, layer: int, channel: Channel, spam: SPAM) -> "HeldOut":
        return cls(data, layer, predict(data, layer, channel, spam, windows(data.num_qubits)))

    def losses(self) -> np.ndarray:
        """The loss of each setting."""
        pairs = zip(self.windows, self.predicted, strict=True)
        counts = self.data.shots.histogram
        return np.sum([window_losses(run, counts(run), p) for run, p in pairs], axis=0)

    def marginal(self, sites: range) -> np.ndarray:
        run, whole = next(
            pair
            for pair in zip(self.windows, self.predicted, strict=True)
            if sites.stop <= pair[0].stop
        )
        shape = (len(whole), 2 ** (sites.start - run.start), 2 ** len(sites), -1)
        return np.maximum(whole.reshape(shape).sum(axis=(1, 3)), 0)

    def check(
        self, verdict: Verdict, name: int, fitted: float, variants: Sequence["HeldOut"] = ()
    ) -> None:
        """Add the tests to a verdict.

        Args:
            verdict: Collects the tests.
            name: The layer's index in the report.
            fitted: The free parameters of a site, over the settings that they were fitted to.
            variants: Draws from the uncertainty of a model that was fitted to another run.
        """
        data, width = self.data, self.data.num_qubits
        runs = windows(width, _CHECKED_SITES)
        ideal = predict(data, self.layer, Channel(width, bricks=[]), SPAM.ideal(width), runs)
        for run, noiseless in zip(runs, ideal, strict=True):
            arrays = (data.depths, data.shots.histogram(run), self.marginal(run), noiseless)
            draws = [variant.marginal(run) for variant in variants]
            verdict.compare(Comparison(name, tuple(run), *arrays, fitted * len(run), draws))
        # The covariance of sites that share no window is known only if no gates can link them.
        if max(map(len, data.frozen_layers[self.layer].blocks)) <= 2 or len(self.windows) == 1:
            covariances = Covariances(data.graph, len(data), self.windows)
            for run, whole in zip(self.windows, self.predicted, strict=True):
                covariances.store(slice(None), run, whole)
            check_distant_pairs(verdict, data, name, covariances)
