"""What an experiment will take."""

from dataclasses import dataclass

from ..execution.cost import WALL_CLOCK
from ..tables import Table


@dataclass(frozen=True, repr=False)
class Cost:
    """What a run will take.

    Attributes:
        layers: The number of distinct layers.
        depths: How often they are repeated.
        settings: The settings of all layers and of the calibration.
        shots: The shots of all settings together.
        jobs: The number of jobs.
        device_seconds: From the backend's reported durations, without the queue. A session is
            billed by the wall clock instead.
    """

    layers: int
    depths: tuple[int, ...]
    settings: int
    shots: int
    jobs: int
    device_seconds: float

    def _table(self) -> Table:
        rows = [
            ("depths", ", ".join(map(str, self.depths))),
            *((name, f"{getattr(self, name):,}") for name in ("settings", "shots", "jobs")),
            ("device time", f"about {self.device_seconds:,.0f} s"),
        ]
        return Table("Cost of the run", ("layers", str(self.layers)), rows, [WALL_CLOCK])

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()
