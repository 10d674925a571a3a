"""One circuit's modified observables, computed once and kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..channels.profile import NoiseProfile
from ..layers import Cut
from ..numerics.unitaries import transfer_matrices
from ..progress import progress_bar
from .inputs.options import Options
from .inputs.request import Request
from .methods.choice import modify
from .observable.circuit_noise import CircuitNoise
from .observable.modified import ModifiedObservable
from .observable.noisy_circuit import NoisyCircuit

# Up to this width a circuit and its state take little memory, and building them much of the time.
_WIDEST_KEPT = 8


class Maps:
    """A circuit cut into a profile's layers, and the maps that undo their noise."""

    def __init__(
        self, cut: Cut, profile: NoiseProfile, options: Options, executor: Executor | None = None
    ) -> None:
        self.cut = cut
        self.profile = profile
        self.options = options
        self.executor = executor
        self.plain = CircuitNoise.of(cut, profile)
        self._known: dict[tuple, ModifiedObservable] = {}
        self._circuits: dict[tuple[bytes, bool], NoisyCircuit] = {}

    @cached_property
    def _twirled(self) -> CircuitNoise:
        return self.plain.with_twirls()

    def noise(self, twirled: bool) -> CircuitNoise:
        return self._twirled if twirled else self.plain

    def circuit(self, values: np.ndarray, twirled: bool) -> NoisyCircuit:
        # Planning and evaluation ask for the same few in turn.
        key = (values.tobytes(), twirled)
        if (circuit := self._circuits.get(key)) is None:
            options = (
                self.options if self.executor is None else replace(self.options, progress=False)
            )
            sheets = transfer_matrices(self.cut.sheets(values))
            circuit = NoisyCircuit(self.noise(twirled), sheets, options)
            if circuit.num_qubits <= _WIDEST_KEPT:
                same_point = {k: own for k, own in self._circuits.items() if k[0] == key[0]}
                self._circuits = same_point | {key: circuit}
        return circuit

    def modified(
        self, request: Request, twirled: bool, basis: np.ndarray | None = None
    ) -> list[dict[int, ModifiedObservable]]:
        """For each point, the modified form of each observable that is wanted there."""
        points, observables = request.points, request.observables
        setup = (twirled, None if basis is None else basis.tobytes())
        keys = [
            {k: (values.tobytes(), observables[k].key, *setup) for k in wanted}
            for values, wanted in zip(points, request.by_point(), strict=True)
        ]
        missing = {
            key: (point, k)
            for point, wanted in enumerate(keys)
            for k, key in wanted.items()
            if key not in self._known
        }

        def tasks() -> Iterator[tuple]:
            circuits: dict[int, NoisyCircuit] = {}
            for point, k in missing.values():
                if point not in circuits:
                    circuits = {point: self.circuit(points[point], twirled)}
                yield circuits[point], observables[k], basis

        results = self.run("Maps", modify, tasks(), len(missing))
        self._known.update(zip(missing, results, strict=True))
        return [{k: self._known[key] for k, key in wanted.items()} for wanted in keys]

    def run(self, label: str, function: Callable, tasks: Iterable[tuple], total: int) -> list:
        """The function's result for each task's arguments, on the executor if there is one."""
        results: Iterable = (function(*task) for task in tasks)
        if self.executor is not None:
            futures = [self.executor.submit(function, *task) for task in tasks]
            results = (future.result() for future in futures)
        done = []
        with progress_bar(label, self.options.progress and total > 1, total=total) as bar:
            for result in results:
                done.append(result)
                bar.update()
        return done
