"""What an estimator's call takes on the device, and whether that is allowed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..execution.conditions import REP_DELAY, sampler_options
from ..execution.cost import Pub, seconds_by_pub, shared_shots, shots_taken
from ..execution.local import LocalSampler
from .planner import Forecast
from .result import Cost
from .tem import TEM


class Pricing(NamedTuple):
    """Where calls run, and the user's limits."""

    backend: Any
    sampler: Any
    max_shots: float
    max_device_seconds: float | None

    @property
    def _rep_delay(self) -> float | None:
        return sampler_options(self.sampler, self.backend).get(REP_DELAY)

    def binding_shots(self, swept: Sequence[Pub]) -> int | None:
        """For a call that does not measure the noise; see :func:`shared_shots`."""
        if isinstance(self.sampler, LocalSampler):  # its jobs cost nothing
            return None
        return shared_shots(swept, self.backend, self._rep_delay, self.max_shots)

    def costs(
        self,
        tems: Sequence[TEM],
        forecasts: Sequence[Forecast],
        learning: Sequence[Pub] = (),
        binding_shots: int | None = None,
    ) -> list[Cost]:
        """Each PUB's, with an equal share of the PUBs that measure the noise."""
        count = len(tems)
        swept = [tem._blank_pub(own.plan) for tem, own in zip(tems, forecasts, strict=True)]
        binding_shots = binding_shots or self.binding_shots(swept)
        times = seconds_by_pub([*swept, *learning], self.backend, self._rep_delay, binding_shots)
        settings = sum(len(values) for _, values, _ in learning)
        shots = sum(len(values) * shots_taken(own, binding_shots) for _, values, own in learning)
        refusal = self._refusal(shots, sum(times))
        costs = []
        for index, (tem, forecast) in enumerate(zip(tems, forecasts, strict=True)):
            seconds = times[index] + sum(times[count:]) / count
            own = tem._cost(forecast, shots_taken(forecast.plan.shots, binding_shots), seconds)
            # Whole numbers that add up to the totals.
            share = (shots + index) // count
            costs.append(
                replace(
                    own,
                    shots=own.shots + share,
                    settings=own.settings + (settings + index) // count,
                    refusal=own.refusal or refusal,
                    learning_shots=share,
                )
            )
        return costs

    def may_refuse(self, learning_shots: int) -> bool:
        """Whether a call has to be priced before it runs, which takes a while."""
        return self.max_device_seconds is not None or learning_shots > self.max_shots

    def _refusal(self, learning_shots: int, seconds: float) -> str | None:
        if learning_shots > self.max_shots:
            return (
                f"Measuring the noise would take {learning_shots:,} shots, above max_shots="
                f"{self.max_shots:g}. Ask for a coarser precision, or raise max_shots."
            )
        if self.max_device_seconds is not None and seconds > self.max_device_seconds:
            return (
                f"The call would take about {seconds:,.1f} s on the device, above "
                f"max_device_seconds={self.max_device_seconds:g}. Ask for a coarser precision or "
                "fewer values, or raise max_device_seconds."
            )
        return None
