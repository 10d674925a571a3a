"""What the experiments share: a design of settings, run as swept PUBs."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import Backend, BackendV2, Options
from qiskit_experiments.framework import (
    BaseAnalysis,
    BaseExperiment,
    ExperimentConfig,
    ExperimentData,
)

from ..errors import TNNoiseError, TNNoiseWarning, require_integer
from ..execution import Destination, resolve
from ..execution.background import Background, wait_limit
from ..execution.conditions import Conditions
from ..execution.folder import Folder, folder_seed
from ..execution.provenance import provenance
from ..execution.samplers import Mode, backend_of, is_ibm_device, is_runtime
from ..execution.task import gave_nothing
from ..layers import HoldsLayers, Layer, check_layers
from ..numerics.graph import Graph, Sites
from ..runs import Limits, Run
from ..runs.design import LayerSet, LearningDesign, in_rounds
from ..runs.items import workload_of
from ..runs.needs import graph_on
from ..runs.run import interruptible
from ..tomography.design import design_settings
from ..tomography.settings import Settings
from ..transpiler.native import Device
from ..version_1 import design_v1 as version_1
from .analysis import LayerTomographyAnalysis
from .program import Cost
from .records import bound_circuits
from .saved import DrawnExperiment, KeptSettings
from .task_job import TaskJob

# Many settings of few shots learn more, but a device must load each setting.
DEFAULT_SHOTS = 250
DESIGN_OPTIONS = ("num_settings", "states", "depths", "locality", "seed")


class Started(NamedTuple):
    """The copy of an experiment that runs, with its design and its jobs."""

    experiment: SweptExperiment
    design: LearningDesign
    run: Run


class SweptExperiment(HoldsLayers, BaseExperiment):
    """An experiment that repeats layers between random preparations and measurements."""

    def __init__(
        self,
        layers: Sequence[Layer],
        physical_qubits: tuple[int, ...],
        backend: Mode,
        analysis: BaseAnalysis,
        edges: list[Sites] | None,
        **options: Any,
    ) -> None:
        self.frozen_layers = layers
        self._mode = backend
        # Those that were given, or saved with a run. Otherwise they follow the backend.
        self._edges = edges
        # Kept from the start, so that copies and configs have the same settings.
        self._drawn_seed = folder_seed(None, None)
        self._resumed: tuple[Settings, dict[str, Any]] | None = None
        # Where, when and how the run is submitted, once it is.
        self._origin: dict[str, Any] | None = None
        self._folder: str | os.PathLike | None = None
        # The design options of a config from version 1, which held a seed in place of settings.
        self._version_1_options: dict[str, Any] | None = None
        super().__init__(physical_qubits, analysis=analysis, backend=backend_of(backend))
        is_service = is_runtime(backend, "QiskitRuntimeService")
        if backend is not None and self.backend is None and not is_service:
            raise TNNoiseError(f"backend must be a BackendV2, Batch or Session, not {backend!r}.")
        self.experiment_options.update_options(**options)
        self.__init_kwargs__["backend"] = self.backend  # a config cannot hold a Batch

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_layers" in state:  # an earlier release pickled its circuits
            self.frozen_layers = check_layers(self.__dict__.pop("_layers"))

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(**dict.fromkeys(DESIGN_OPTIONS), kept_settings=None)
        return options

    def _set_backend(self, backend: BackendV2) -> None:
        super()._set_backend(backend)
        if backend_of(self._mode) is not backend:
            self._mode = backend

    def _move_to(self, mode: Mode) -> None:
        """Take a backend as the constructor does, but ask nothing of its gates."""
        if (backend := backend_of(mode)) is not None:
            if not isinstance(backend, Backend):
                raise TNNoiseError(f"backend must be a BackendV2, Batch or Session, not {mode!r}.")
            self._set_backend(backend)
        self._mode = mode
        self.__init_kwargs__["backend"] = backend

    def _graph(self) -> Graph:
        return graph_on(Device(self.backend), self.frozen_layers, self.physical_qubits, self._edges)

    def _design_options(self) -> dict[str, Any]:
        """The arguments of ``design_settings`` but the seed, with defaults filled in."""
        raise NotImplementedError

    @property
    def _seed(self) -> int:
        seed = self.experiment_options.seed
        return self._drawn_seed if seed is None else require_integer("seed", seed, 0)

    def _settings(self) -> Settings:
        if self._resumed:
            return self._resumed[0]
        if (kept := self._kept_settings()) is not None:
            return kept
        if self._version_1_options is not None and self._version_1_options == self._asked():
            return self._version_1_settings()
        rng = np.random.default_rng(self._seed)
        options = self._design_options()
        return in_rounds(
            design_settings(self.frozen_layers, **options, graph=self._graph(), seed=rng), rng
        )

    def _asked(self) -> dict[str, Any]:
        """The design options that were given, as plain values."""
        given = {name: self.experiment_options[name] for name in DESIGN_OPTIONS}
        return {name: np.asarray(v).tolist() for name, v in given.items() if v is not None}

    def _kept_settings(self) -> Settings | None:
        """The settings of the config that this experiment came from, while they still apply."""
        if self.experiment_options.kept_settings is None:
            return None
        kept = KeptSettings.from_text(self.experiment_options.kept_settings)
        if kept.options != self._asked() or kept.settings.num_qubits != self.num_qubits:
            return None
        if kept.had_backend or self.backend is None or "depths" in kept.options:
            return kept.settings
        # As in the original experiment, a first backend may shorten the default depths.
        is_too_deep = kept.settings.depths.max() > max(self._design_options()["depths"])
        return None if is_too_deep else kept.settings

    def _version_1_settings(self) -> Settings:
        options, depths = self.experiment_options, self.experiment_options.depths
        layers = [layer.to_circuit() for layer in self.frozen_layers]
        if depths is None and options.locality is None:
            depths = version_1.default_depths(layers, self.physical_qubits, self.backend)
        states = options.states
        if self.experiment_type == "NoiseCheck":
            states = "pauli"
            if options.depths is None:
                repeats = max(self._design_options()["depths"]) > 1
                depths = (0, 1, min(version_1.DEEPEST_CHECK, depths[-1]) if repeats else 1)
        states, arrays = version_1.drawn_settings(
            layers,
            options.num_settings,
            states=states,
            depths=(0, 1) if depths is None else depths,
            locality=options.locality,
            seed=self._seed,
        )
        return Settings(**arrays, states=states)

    def _design(self, shots: int | None = None) -> LearningDesign:
        """Its provenance is empty until it is submitted."""
        layer_set = LayerSet(self.frozen_layers, self.physical_qubits, self._graph())
        origin = self._resumed[1] if self._resumed else self._origin or {}
        return LearningDesign(layer_set, self._settings(), self._shots(shots), origin)

    def circuits(self) -> list[QuantumCircuit]:
        """One bound circuit a setting, on the sites. :meth:`run` sends far fewer, swept ones."""
        on_sites = LayerSet(self.frozen_layers, tuple(range(self.num_qubits)), self._graph())
        return bound_circuits(LearningDesign(on_sites, self._settings(), 1, {}).items(None))

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        return bound_circuits(self._design().items(self.backend))

    def _metadata(self) -> dict[str, Any]:
        design = self._design()
        assert design.settings is not None
        return super()._metadata() | {
            "layers": [layer.to_circuit() for layer in self.frozen_layers],
            "edges": [list(edge) for edge in design.layer_set.graph.couplers],
            "states": design.settings.states,
            "total_settings": len(design.settings),
            "provenance": design.provenance or self._provenance(None),
        }

    def _provenance(self, sampler: BaseSamplerV2 | None) -> dict[str, Any]:
        return provenance(self.frozen_layers, self.physical_qubits, self.backend, sampler)

    def _usual_rep_delay(self) -> float | None:
        """The ``rep_delay`` of the default sampler, if it is not the backend's own."""
        return Conditions(self._resumed[1]).rep_delay if self._resumed else None

    def config(self) -> ExperimentConfig:
        """The configuration, with the settings themselves and the seed that drew them."""
        config = super().config()
        text = self.experiment_options.kept_settings
        was_kept = self._kept_settings() is not None and KeptSettings.from_text(text).had_backend
        had_backend = was_kept or self.backend is not None or self._resumed is not None
        kept = KeptSettings(self._settings(), self._asked() | {"seed": self._seed}, had_backend)
        config.experiment_options.update(seed=self._seed, kept_settings=kept.to_text())
        return config

    @classmethod
    def from_config(cls, config: ExperimentConfig | dict[str, Any]) -> Self:
        """The experiment of a config from this release or an earlier one."""
        experiment = super().from_config(config)
        options = (
            config.get("experiment_options", {})
            if isinstance(config, dict)
            else config.experiment_options
        )
        if "seed" in options and "kept_settings" not in options:
            experiment._version_1_options = experiment._asked()
        return experiment

    def _shots(self, shots: int | None = None) -> int:
        shots = self.run_options.get("shots") if shots is None else shots
        return DEFAULT_SHOTS if shots is None else require_integer("shots", shots)

    def estimate(self, shots: int | None = None, *, sampler: BaseSamplerV2 | None = None) -> Cost:
        """The shots, jobs and device time that :meth:`run` will take. Nothing is submitted.

        On a service it warns if the run would be refused for its time, or is long.

        Args:
            shots: The shots of each setting.
            sampler: The sampler that :meth:`run` will get. Its ``rep_delay`` sets most of the time.
        """
        design = self._design(shots)
        assert design.settings is not None
        destination = Destination(self.backend, sampler)
        if sampler is None and is_ibm_device(self.backend):
            destination = resolve(self._mode, None, None, self._usual_rep_delay())
        rep_delay = destination.rep_delay or self._usual_rep_delay()
        items = design.items(self.backend)
        price = workload_of(
            items, self.backend, rep_delay, max_settings=self._max_settings()
        ).price()
        limits = Limits(destination)
        if doubt := limits.refusal(price) or limits.warning(price):
            warnings.warn(doubt, TNNoiseWarning, stacklevel=2)
        return Cost(
            layers=len(self.frozen_layers),
            depths=tuple(np.unique(design.settings.depths).tolist()),
            settings=len(design.settings),
            shots=len(design.settings) * design.shots,
            jobs=price.jobs,
            device_seconds=price.seconds,
        )

    def _max_settings(self) -> int | None:
        limit = self.experiment_options.max_circuits
        return None if limit is None else require_integer("max_circuits", limit)

    def job_info(self, backend: Mode = None) -> dict[str, Any]:
        """The framework's summary of the jobs. A setting counts as a circuit."""
        experiment = self.copy()
        if backend is not None:
            experiment._move_to(backend)
        cost = experiment.estimate()
        return {
            "Total number of circuits in the experiment": cost.settings,
            "Maximum number of circuits per job": self.experiment_options.max_circuits,
            "Total number of jobs": cost.jobs,
        }

    def run(
        self,
        backend: Mode = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        *,
        folder: str | os.PathLike | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Submit the jobs and return at once. The analysis starts when they have ended.

        Args:
            backend: Replaces the experiment's backend. It may be a ``Batch`` or ``Session``.
            sampler: Any ``BaseSamplerV2``. Other run options than the two below belong on it.
            analysis: Another analysis, or None for none.
            timeout: Seconds after which unfinished jobs are cancelled.
            backend_run: Has no effect: settings always go through a sampler.
            folder: Keeps the design, the job ids and the shots. With a folder that holds this
                run, only what is missing is submitted. On a service it is a temporary one by
                default, which a failure names.
            run_options: ``shots`` for each setting (250), and ``seed_simulator``.
        """
        timeout = wait_limit(timeout)
        experiment, _, run = self._start(backend, sampler, analysis, folder, run_options)
        with interruptible(run):
            data = ExperimentData(experiment=experiment)
            if run.service is not None:
                # The framework's own threads would keep the process alive through the queue.
                threads = Background(daemon=True)
                data._job_executor = data._analysis_executor = data._monitor_executor = threads
            data.add_jobs([TaskJob(run, task) for task in run.tasks], timeout=timeout)
            return experiment.analysis.run(data) if experiment.analysis and analysis else data

    def _start(
        self,
        backend: Mode,
        sampler: BaseSamplerV2 | None,
        analysis: BaseAnalysis | str | None,
        path: str | os.PathLike | None,
        run_options: dict[str, Any],
    ) -> Started:
        """Submit a copy of the experiment, or take up the run that its folder holds."""
        mode = self._mode if backend is None else backend
        path = self._folder if path is None else path
        folder = None if path is None else Folder(path)
        prepare = partial(self._prepare, mode, sampler, analysis, run_options, folder)
        # Held up to the submission, or two processes would each store a design of their own.
        with folder.locked() if folder else nullcontext():
            started = None
            has_run = folder is not None and not self._resumed and folder.file("design").exists()
            if folder and has_run and gave_nothing(folder, resolve(mode, sampler).service):
                with suppress(TNNoiseError):
                    started = prepare()
                if started is None or started.run.obstacle:  # it is in the way, and holds nothing
                    folder.forget_run()
                    started = None
            started = started or prepare()
            started.run.submit()
        return started

    def _prepare(
        self,
        mode: Mode,
        sampler: BaseSamplerV2 | None,
        analysis: BaseAnalysis | str | None,
        run_options: dict[str, Any],
        folder: Folder | None,
    ) -> Started:
        """Store the run. Whatever would fail later is refused before anything is paid for."""
        experiment = self._copy_with(analysis, run_options)
        if folder and (stored := DrawnExperiment.read(folder)):
            experiment._resume(stored, folder)
        is_stored = folder is not None and folder.file("design").exists()
        seed = experiment.run_options.get("seed_simulator", self.experiment_options.seed)
        destination = resolve(mode, sampler, seed, experiment._usual_rep_delay())
        if destination.backend is not None:
            experiment._set_backend(destination.backend)
        experiment._finalize()
        if not experiment._resumed:
            experiment._origin = experiment._provenance(destination.sampler)
        design = experiment._design()
        if analysis and isinstance(experiment.analysis, LayerTomographyAnalysis):
            assert design.settings is not None
            experiment.analysis._check_options(self.frozen_layers, design.settings)
        options = experiment._identity() | {"shots": design.shots}
        work = DrawnExperiment(design, options, experiment._max_settings())
        if folder is None and destination.service is not None:
            folder = Folder.temporary()  # jobs on a service outlive this process
        if folder and not is_stored:
            work.write(folder)
        is_resumed = experiment._resumed is not None
        return Started(experiment, design, Run(work, destination, folder, is_stored=is_resumed))

    def _copy_with(
        self, analysis: BaseAnalysis | str | None, run_options: dict[str, Any]
    ) -> SweptExperiment:
        experiment = self.copy()
        experiment.set_run_options(**{k: v for k, v in run_options.items() if v is not None})
        if isinstance(analysis, BaseAnalysis):
            experiment.analysis = analysis
        given = {name for name, value in experiment.run_options.items() if value is not None}
        if unknown := given - {"shots", "seed_simulator", "meas_level"}:
            raise TNNoiseError(
                f"The run options {sorted(unknown)} would have no effect. Set them on a sampler "
                "or on the backend, and pass that."
            )
        return experiment

    def _identity(self) -> dict[str, Any]:
        """What a folder's run must have been given, to be this experiment's."""
        shots = {} if self.run_options.get("shots") is None else {"shots": self._shots()}
        return self._asked() | {"experiment": type(self).__name__} | shots

    def _resume(self, stored: DrawnExperiment, folder: Folder) -> None:
        """Take over a folder's design, if it is this experiment's."""
        design = stored.design
        layers, physical_qubits, graph = design.layer_set
        changed = [k for k, value in self._identity().items() if stored.options.get(k) != value]
        if physical_qubits != self.physical_qubits:
            changed.append("physical_qubits")
        elif layers != self.frozen_layers:
            changed.append("layers")
        if changed:
            raise TNNoiseError(
                f"{folder.path} holds a run with other {', '.join(changed)}. Resume it with "
                "LayerTomography.from_folder(folder, backend).run(), or give a new folder."
            )
        assert design.settings is not None
        self._resumed = design.settings, design.provenance
        self._edges = graph.couplers if self._edges is None else self._edges
        self.set_run_options(shots=design.shots)
