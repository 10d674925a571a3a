"""The free LPDO of one layer, given the SPAM."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.channel import Channel
from ...channels.spam import SPAM
from ...progress import progress_bar
from ...tomography.data import TomographyData
from ..diagnostics.fit_quality import FitQuality
from ..diagnostics.goodness import Verdict
from ..diagnostics.held_out import HeldOut, advantage
from ..local.local_fit import fit_local
from . import calculus
from .free_options import TRACE_TOLERANCE, FreeOptions
from .mpo_kernel import MPOLikelihood
from .starts import closest_lpdo, gaussian_start, is_two_sheets
from .training import Training

#: Standard errors by which held-out settings must favour a model before it replaces a simpler one.
CLEARLY_BETTER = 2.5
# The shots that the recipe of Mangini et al. holds out.
_PAPER_TEST_SHOTS = 12_500


@dataclass(frozen=True)
class LayerTask:
    """What the fit of one layer needs.

    Attributes:
        data: The settings that apply the layer, and no others.
        layer: Its index in the profile. In ``data`` it is the only layer.
        suspects: The sites where the local model failed. With any, a larger bond is tried too.
        local: The local fit of all settings, which stands in for a start that nothing beats.
    """

    data: TomographyData
    layer: int
    spam: SPAM
    options: FreeOptions
    seed: np.random.SeedSequence
    progress: bool
    suspects: tuple[int, ...] = ()
    local: Channel | None = None


class FreeLayer(NamedTuple):
    """A trained LPDO.

    Attributes:
        advantage: Over the local model on held-out settings, in standard errors; None if unknown.
    """

    channel: Channel
    trace_error: float
    advantage: float | None
    quality: FitQuality
    history: dict[str, list[float]]


def fit_layer(task: LayerTask, watch: Callable[[Channel], object] | None = None) -> FreeLayer:
    """Train on most settings, and judge by the rest. ``watch`` sees the channel as it learns."""
    data = task.data
    options = task.options
    rng = np.random.default_rng(task.seed)
    share = 0.2 if task.suspects else 0.1
    if options.recipe == "paper":
        share = min(share, _PAPER_TEST_SHOTS / data.num_shots)
    held, train = map(
        np.sort, np.split(rng.permutation(len(data)), [max(1, round(share * len(data)))])
    )
    held_data = data.select(held)

    def on_record(lpdo: np.ndarray) -> None:
        bar.update()
        if watch is not None:
            watch(as_channel(lpdo))

    def judged(lpdo: np.ndarray, rival: np.ndarray | None) -> tuple[FreeLayer, np.ndarray]:
        lpdo, trace_error = calculus.restore_trace(lpdo, TRACE_TOLERANCE / 10)
        channel = as_channel(lpdo)
        held_out = HeldOut.of(held_data, 0, channel, task.spam)
        losses = held_out.losses()
        score = None if rival is None else advantage(rival, losses)
        # A free tensor has at most this many real parameters that change the channel.
        fitted = min(8 * lpdo.shape[1] ** 2 * lpdo.shape[4], 240) / len(train)
        quality = _goodness(task, held_out, channel, fitted)
        return FreeLayer(channel, trace_error, score, quality, dict(training.history)), losses

    with jax.enable_x64(), threadpool_limits(1), progress_bar("Training", task.progress) as bar:
        likelihood = MPOLikelihood(data.frozen_layers[0], data.settings, data.shots, task.spam)
        training = Training(likelihood, train, held, rng, on_record)
        if options.recipe == "paper":
            start = gaussian_start(data.num_qubits, options.bonds[0], options.kraus_dim, rng)
            return judged(training.as_in_paper(start, options.epochs), None)[0]

        local = fit_local(data.select(train), spam=task.spam, progress=False).profile.channels[0]
        free = np.ones(data.num_qubits, dtype=bool)
        if task.suspects and is_two_sheets(local):
            free[:] = False
            free[list(task.suspects)] = True
            # An error that reaches from one site to another runs through those between.
            free[1:-1] |= free[:-2] & free[2:]
        local_losses = best_losses = HeldOut.of(held_data, 0, local, task.spam).losses()
        best = None
        for bond in options.bonds:
            start = closest_lpdo(
                local if best is None else best.channel, bond, options.kraus_dim, rng
            )
            trained = training.from_near(start, free, options.epochs, persist=bool(task.suspects))
            found, losses = judged(trained, local_losses)
            if trained is start and task.local is not None and not task.suspects:
                # Held-out settings have made their choice, and can now sharpen the values.
                channel, error = nearest_free(task.local, options, 0)
                return found._replace(channel=channel, trace_error=error)
            improved = advantage(best_losses, losses) > CLEARLY_BETTER
            if improved or best is None:
                best, best_losses = found, losses
            # On three sites, the first bond already leaves more freedom than any data can fix.
            if not improved or not found.quality.suspects or data.num_qubits <= 3:
                break
        assert best is not None
        return best


def as_channel(lpdo: np.ndarray) -> Channel:
    return Channel(len(lpdo), kraus_tensors=calculus.unstack(lpdo))


def nearest_free(channel: Channel, options: FreeOptions, seed: int | None) -> tuple[Channel, float]:
    """The LPDO of the given dimensions that is closest to a channel, and its trace error."""
    with jax.enable_x64(), threadpool_limits(1):
        lpdo = closest_lpdo(
            channel, options.bonds[0], options.kraus_dim, np.random.default_rng(seed)
        )
        lpdo, trace_error = calculus.restore_trace(lpdo, TRACE_TOLERANCE / 10)
    return as_channel(lpdo), trace_error


def _goodness(task: LayerTask, held_out: HeldOut, channel: Channel, fitted: float) -> FitQuality:
    """The held-out checks, and any further problem that shows only in all the settings."""
    found = []
    for part in (held_out, HeldOut.of(task.data, 0, channel, task.spam)):
        verdict = Verdict(task.data.physical_qubits)
        part.check(verdict, task.layer, fitted)
        found.append(verdict.quality())
    of_held_out, of_all = found
    return replace(of_all, checks=of_held_out.checks) if of_all.problems else of_held_out
