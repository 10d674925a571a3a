"""The fit of the local model to layers that are any shallow circuit, applied once."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..channels import mpo
from ..channels.layer import is_one_sheet
from ..channels.parameters import Parameters
from ..channels.profile import NoiseProfile
from ..channels.report import FitReport
from ..channels.spam import SPAM
from ..progress import progress_bar
from ..tomography.data import TomographyData
from .detectors import DetectorLikelihood
from .goodness import Verdict, too_few_to_hold_out
from .held_out import HeldOut, advantage, settings_of
from .local import FOLDS, fit_local, spam_source
from .local_checks import check_calibration, check_convergence
from .newton import Likelihood, descend, moved, newton_step, total_slope
from .shallow_model import ShallowLikelihood, after_layers, shallow_model
from .shrinkage import Prior, covariance_factor, fitted_prior, wide_prior

# Standard errors by which noise within the layer must predict better to be kept.
_WORTH_KEEPING = 1.0
_DAMPING = 3e-3
# Moved to the end of the layer, the noise must still be an MPO that can be worked with.
_LARGEST_BOND = 256


def fit_any_local(
    data: TomographyData,
    *,
    model: str = "local",
    spam: SPAM | None = None,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> NoiseProfile:
    """``fit_local`` for any layers. Noise follows each gate if held-out settings ask for it."""
    if executor is not None:  # the layers share SPAM, so they are one task
        return executor.submit(
            fit_any_local, data, model=model, spam=spam, seed=seed, progress=False
        ).result()
    if all(map(is_one_sheet, data.layers)):
        return fit_local(data, model=model, spam=spam, seed=seed, progress=progress)
    source, fixed, notes = spam_source(data, spam)
    with threadpool_limits(1), progress_bar("Fitting", progress) as bar:
        best, richer = (
            _ShallowFit(data, model, fixed, within, bar.update) for within in (False, True)
        )
        best.run()
        if richer.largest_bond() > _LARGEST_BOND:
            notes.append(
                "The layer is too deep for noise after each gate, so all noise follows it."
            )
        elif len(richer.parameters.slots) > len(best.parameters.slots):
            richer.run()
            if advantage(best.held_out_losses(), richer.held_out_losses()) > _WORTH_KEEPING:
                best = richer
                notes.append("Held-out settings favour noise after each gate within the layer.")
        fields = best.verdict().report_fields()
        scatter = max(1.0, fields["reduced_chi_squared"] or 1) if fields["problems"] else 1.0
        parameters = best.with_covariance(scatter, np.random.default_rng(seed or 0))
    details = {"shots": data.num_shots, "parameters": len(best.parameters.values)}
    history = {"loss": best.history}
    return NoiseProfile(
        data.layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=data.physical_qubits,
        report=FitReport(
            model, source, notes=tuple(notes), history=history, details=details, **fields
        ),
        parameters=parameters,
        metadata=data.metadata,
    )


class _ShallowFit:
    """The state of one fit."""

    def __init__(
        self,
        data: TomographyData,
        model: str,
        spam: SPAM | None,
        within: bool,
        on_step: Callable[[], object],
    ) -> None:
        self.data, self._on_step = data, on_step
        self.parameters, self.programs = shallow_model(data.layers, model, spam, within=within)
        self.layers = []
        for index, steps in enumerate(self.programs):
            own = data.select(settings_of(data, index))
            folds = np.random.default_rng(0).permutation(len(own)) % FOLDS
            self.layers.append(ShallowLikelihood(own, steps, folds))
            self.layers[-1].damping = _DAMPING * within
        self.parts: list[Likelihood] = list(self.layers)
        self.frozen = np.zeros(len(self.parameters.values), dtype=bool)
        if spam is None:
            detectors = DetectorLikelihood(data)
            self.parts.append(detectors)
            self.frozen = detectors.unseen(self.parameters)
        self.history: list[float] = []

    def _descend(self, prior: Prior, tolerance: float) -> None:
        def on_step(loss: float) -> None:
            self.history.append(loss / self.data.num_shots)
            self._on_step()

        self.parameters = descend(
            self.parts, self.parameters, prior, tolerance=tolerance, on_step=on_step
        )

    def run(self) -> None:
        self._descend(wide_prior(self.parameters, self.frozen), 0.1)
        for layer in self.layers:
            layer.rows_per_parameter = 30  # error bars need a finer Fisher matrix than steps do
        for refresh in (True, False):
            slope = total_slope(self.parts, self.parameters, refresh)
            prior = fitted_prior(self.parameters, *slope, self.frozen)
            self._descend(prior, 1e-2)
        gradient, fisher = total_slope(self.parts, self.parameters, False)
        self._end = gradient, fisher, prior
        # The fit without a fold is one Newton step away.
        fisher = fisher * (1 - 1 / FOLDS)
        predicted = [[np.empty_like(counts) for counts in layer.counts] for layer in self.layers]
        for fold in range(FOLDS):
            having = [k for k, layer in enumerate(self.layers) if fold < len(layer.by_fold)]
            own = sum(self.layers[k].by_fold[fold] for k in having)
            without = moved(
                self.parameters, newton_step(self.parameters, gradient - own, fisher, prior)[0]
            )
            for k in having:
                left_out = self.layers[k].folds == fold
                for whole, part in zip(
                    predicted[k], self.layers[k].predict(without, left_out), strict=True
                ):
                    whole[left_out] = part
        self.held_out = [
            HeldOut(layer.data, k, predicted[k]) for k, layer in enumerate(self.layers)
        ]

    def largest_bond(self) -> int:
        channels = after_layers(self.parameters, self.programs).channels()
        return max(mpo.largest_bond(c.num_qubits, c.bricks or ()) for c in channels)

    def held_out_losses(self) -> np.ndarray:
        return np.concatenate([held_out.losses() for held_out in self.held_out])

    def verdict(self) -> Verdict:
        verdict = Verdict(self.data.physical_qubits)
        check_convergence(verdict, self.parameters, *self._end)
        fitted = len(self.parameters.values) / len(self.layers) / self.data.num_qubits
        for held_out in self.held_out:
            held_out.check(verdict, held_out.layer, fitted / len(held_out.data))
        for index, layer in enumerate(self.layers):
            if too_few_to_hold_out(layer.data.depths).any():
                predicted = layer.predict(self.parameters, slice(None))
                for cone, *arrays in zip(layer.cones, layer.counts, predicted, strict=True):
                    verdict.compare_own(index, cone.window, layer.data.depths, *arrays)
        if self.parameters.fixed_spam is None:
            calibration = self.data.select(self.data.depths == 0)
            check_calibration(verdict, calibration, self.parameters.spam())
        return verdict

    def with_covariance(self, scatter: float, rng: np.random.Generator) -> Parameters:
        """The parameters of the profile, whose variances grow with the ``scatter`` of the data."""
        for layer in self.layers:
            layer.damping = 0
        gradient, fisher = total_slope(self.parts, self.parameters, False)
        factor = covariance_factor(
            self.parameters, gradient / scatter, fisher * (1 / scatter), self.frozen, rng
        )
        return after_layers(replace(self.parameters, factor=factor), self.programs)
