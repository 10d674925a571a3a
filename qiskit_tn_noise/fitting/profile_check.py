"""Whether a profile describes data that it was not fitted to."""

import numpy as np
from threadpoolctl import threadpool_limits

from ..channels.channel import Channel
from ..channels.marginals import from_marginals, marginals
from ..channels.profile import NoiseProfile
from ..channels.report import FitReport
from ..channels.spam import SPAM
from ..errors import TNNoiseError
from ..tomography.data import TomographyData
from .diagnostics.crosstalk import excuse_traces
from .diagnostics.goodness import Verdict
from .diagnostics.held_out import HeldOut, applied_layers, layer_data
from .diagnostics.local_checks import check_calibration, check_layer
from .diagnostics.shot_order import check_shot_order
from .likelihood.window_likelihood import WindowLikelihood
from .local.dead_parts import DeadParts

# Draws from the profile's uncertainty, which give its spread to 18%.
_DRAWS = 16


def check_profile(profile: NoiseProfile, data: TomographyData) -> FitReport:
    """Test the profile's predictions on data of its layers, allowing for its own uncertainty."""
    own_layers, given_layers = (
        [layer.digest for layer in x.frozen_layers] for x in (data, profile)
    )
    if own_layers != given_layers or data.physical_qubits != profile.physical_qubits:
        raise TNNoiseError("The data must have the profile's layers and physical qubits.")
    dead = DeadParts.of(profile)
    data = dead.scrambled(data)
    rng = np.random.default_rng(0)
    fitted = profile.parameters
    draws = [] if fitted is None else [fitted.draw(rng) for _ in range(_DRAWS)]
    variants = [(draw.channels(), draw.spam()) for draw in draws]
    verdict = Verdict(data.physical_qubits, same_data=False, dead_gates=dead.gates)
    with threadpool_limits(1):
        for layer in applied_layers(data):
            own = layer_data(data, layer)
            is_free = profile.channels[layer].bricks is None
            if own.depths.max() == 1 and (is_free or not data.frozen_layers[layer].is_one_sheet):
                _check_applied_once(verdict, own, layer, profile, variants)
                continue
            if not data.frozen_layers[layer].is_one_sheet:
                raise TNNoiseError(
                    f"Layer {layer} joins more than two neighbours, so its repeats cannot be "
                    "predicted. Check it with set_experiment_options(depths=(0, 1))."
                )
            windows = WindowLikelihood(own, layer, np.zeros(len(own), dtype=int))
            models = []
            for channels, spam in [(profile.channels, profile.spam), *variants]:
                ptms = marginals(channels[layer], windows.tiling.places)
                models.append(([brick.ptm for brick in from_marginals(windows.tiling, ptms)], spam))
            check_layer(verdict, windows, models[:1], variants=models[1:])
            excuse_traces(verdict, windows, _tolerated_sites(profile.report, layer))
        check_shot_order(verdict, data)
        if (data.depths == 0).any():
            calibration = data.select(data.depths == 0)
            check_calibration(verdict, calibration, profile.spam, [spam for _, spam in variants])
    model = "given" if profile.report is None else profile.report.model
    return verdict.quality().put_into(FitReport(model, "given", details={"shots": data.num_shots}))


def _tolerated_sites(report: FitReport | None, layer: int) -> set[int]:
    """Where the profile's own fit saw a rotation that it lacks, and was good all the same."""
    if report is None or report.quality == "bad":
        return set()
    return {misfit.site for misfit in report.misfits if misfit.layer == layer and misfit.angle}


def _check_applied_once(
    verdict: Verdict,
    data: TomographyData,
    layer: int,
    profile: NoiseProfile,
    variants: list[tuple[list[Channel], SPAM]],
) -> None:
    """Test any channel after any shallow layer."""
    predicted = HeldOut.of(data, layer, profile.channels[layer], profile.spam)
    draws = [HeldOut.of(data, layer, channels[layer], spam) for channels, spam in variants]
    if profile.parameters is not None:
        # The draws scatter about the local fit, from which a free LPDO differs.
        fitted = profile.parameters
        centre = HeldOut.of(data, layer, fitted.channels()[layer], fitted.spam())
        for draw in draws:
            triples = zip(draw.predicted, centre.predicted, predicted.predicted, strict=True)
            draw.predicted = [own - middle + target for own, middle, target in triples]
    predicted.check(verdict, layer, 0.0, draws)
