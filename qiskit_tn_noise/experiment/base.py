"""What the experiments share: a design of settings, run as swept PUBs."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import Backend, Options
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from ..errors import TNNoiseError, require_integer
from ..execution import Run, device_seconds, folder_seed, resolve
from ..execution.background import Background, wait_limit
from ..execution.conditions import REP_DELAY, Conditions, sampler_options
from ..execution.cost import split_jobs
from ..execution.folder import Folder
from ..execution.provenance import origin_of_run
from ..execution.samplers import backend_of, is_runtime
from ..execution.service import service_of
from ..numerics.graph import Graph, Sites
from ..tomography.design import design_settings
from ..tomography.settings import Settings
from ..transpiler import Template
from ..transpiler.native import Device
from ..version_1 import design_v1 as version_1
from .analysis import LayerTomographyAnalysis
from .needs import graph_on
from .program import Cost, Program, in_rounds
from .saved import Design, KeptSettings, read_design
from .task_job import TaskJob

# Many settings of few shots learn more, but a device must load each setting.
DEFAULT_SHOTS = 250
DESIGN_OPTIONS = ("num_settings", "states", "depths", "locality", "seed")


class Started(NamedTuple):
    """A run that is submitted.

    Attributes:
        experiment: The copy that runs.
        run: Its jobs.
        program: Its PUBs and their settings.
        temporary: Its folder, if the user gave none.
    """

    experiment: SweptExperiment
    run: Run
    program: Program
    temporary: Folder | None


class SweptExperiment(BaseExperiment):
    """An experiment that repeats layers between random preparations and measurements."""

    def __init__(
        self,
        layers: list[QuantumCircuit],
        physical_qubits: tuple[int, ...],
        backend: Any,
        analysis: BaseAnalysis,
        edges: list[Sites] | None,
        **options: Any,
    ) -> None:
        self._layers = layers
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

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(**dict.fromkeys(DESIGN_OPTIONS), kept_settings=None)
        return options

    def _set_backend(self, backend: Any) -> None:
        super()._set_backend(backend)
        if backend_of(self._mode) is not backend:
            self._mode = backend

    def _move_to(self, mode: Any) -> None:
        """Take a backend as the constructor does, but ask nothing of its gates."""
        if (backend := backend_of(mode)) is not None:
            if not isinstance(backend, Backend):
                raise TNNoiseError(f"backend must be a BackendV2, Batch or Session, not {mode!r}.")
            self._set_backend(backend)
        self._mode = mode
        self.__init_kwargs__["backend"] = backend

    @property
    def layers(self) -> list[QuantumCircuit]:
        """The layers as they run, indexed by site."""
        return self._layers

    def _graph(self) -> Graph:
        return graph_on(Device(self.backend), self.layers, self.physical_qubits, self._edges)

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
            design_settings(self.layers, **options, graph=self._graph(), seed=rng), rng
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
        if depths is None and options.locality is None:
            depths = version_1.default_depths(
                self.layers, self.physical_qubits, Device(self.backend)
            )
        states = options.states
        if self.experiment_type == "NoiseCheck":
            states = "pauli"
            if options.depths is None:
                repeats = max(self._design_options()["depths"]) > 1
                depths = (0, 1, min(version_1.DEEPEST_CHECK, depths[-1]) if repeats else 1)
        return version_1.draw_settings(
            self.layers,
            options.num_settings,
            states=states,
            depths=(0, 1) if depths is None else depths,
            locality=options.locality,
            seed=self._seed,
        )

    def _program(self) -> Program:
        return Program(self.layers, self._settings(), self.physical_qubits, self.backend)

    def circuits(self) -> list[QuantumCircuit]:
        """One bound circuit a setting, on the sites. :meth:`run` sends far fewer, swept ones."""
        return Program(self.layers, self._settings(), range(self.num_qubits), None).bound_circuits()

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        return self._program().bound_circuits()

    def _metadata(self) -> dict[str, Any]:
        settings = self._settings()
        return super()._metadata() | {
            "layers": self.layers,
            "edges": [list(edge) for edge in self._graph().couplers],
            "states": settings.states,
            "total_settings": len(settings),
            "provenance": self._resumed[1] if self._resumed else self._origin or self._record(None),
        }

    def _record(self, sampler: Any) -> dict[str, Any]:
        return origin_of_run(self.layers, self.physical_qubits, self.backend, sampler)

    def _usual_rep_delay(self) -> float | None:
        """The ``rep_delay`` of the default sampler, if it is not the backend's own."""
        return Conditions(self._resumed[1]).rep_delay if self._resumed else None

    def config(self) -> Any:
        """The configuration, with the settings themselves and the seed that drew them."""
        config = super().config()
        text = self.experiment_options.kept_settings
        was_kept = self._kept_settings() is not None and KeptSettings.from_text(text).had_backend
        had_backend = was_kept or self.backend is not None or self._resumed is not None
        kept = KeptSettings(self._settings(), self._asked() | {"seed": self._seed}, had_backend)
        config.experiment_options.update(seed=self._seed, kept_settings=kept.to_text())
        return config

    @classmethod
    def from_config(cls, config: Any) -> Any:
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

    def estimate(self, shots: int | None = None, *, sampler: Any = None) -> Cost:
        """The shots, jobs and device time that :meth:`run` will take. Nothing is submitted.

        Args:
            shots: The shots of each setting.
            sampler: The sampler that :meth:`run` will get. Its ``rep_delay`` sets most of the time.
        """
        settings = self._settings()
        pubs = self._program().pubs(self._shots(shots))
        rep_delay = sampler_options(sampler, self.backend).get(REP_DELAY, self._usual_rep_delay())
        jobs = split_jobs(pubs, self.backend, self._max_settings(), rep_delay=rep_delay)
        return Cost(
            layers=len(self.layers),
            depths=tuple(np.unique(settings.depths).tolist()),
            settings=len(settings),
            shots=len(settings) * self._shots(shots),
            jobs=len(jobs),
            device_seconds=device_seconds(pubs, self.backend, rep_delay),
        )

    def _max_settings(self) -> int | None:
        limit = self.experiment_options.max_circuits
        return None if limit is None else require_integer("max_circuits", limit)

    def job_info(self, backend: Any = None) -> dict[str, Any]:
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
        backend: Any = None,
        sampler: Any = None,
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
        started = self._start(backend, sampler, analysis, folder, run_options)
        experiment, run = started.experiment, started.run
        with run.interruptible():
            data = ExperimentData(experiment=experiment)
            if run.service is not None:
                # The framework's own threads would keep the process alive through the queue.
                threads = Background(daemon=True)
                data._job_executor = data._analysis_executor = data._monitor_executor = threads
            jobs = [TaskJob(run, task, started.program.blocks) for task in run.tasks]
            data.add_jobs(jobs, timeout=timeout)
            return experiment.analysis.run(data) if experiment.analysis and analysis else data

    def _start(
        self, backend: Any, sampler: Any, analysis: Any, folder: Any, run_options: dict[str, Any]
    ) -> Started:
        """Submit a copy of the experiment, once every check has passed."""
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
        folder = self._folder if folder is None else folder
        files = None if folder is None else Folder(folder)
        saved = None if files is None else read_design(files)
        if files is not None and saved is not None:
            experiment._resume(saved, files)
        mode = self._mode if backend is None else backend
        seed = experiment.run_options.get("seed_simulator", self.experiment_options.seed)
        backend, sampler = resolve(mode, sampler, seed, experiment._usual_rep_delay())
        if backend is not None:
            experiment._set_backend(backend)
        experiment._finalize()
        # Whatever would fail later is refused before anything is written or paid for.
        program, obstacle = experiment._program_for(backend, sampler)
        pubs = program.pubs(experiment._shots())
        limit = experiment._max_settings()
        if analysis and isinstance(experiment.analysis, LayerTomographyAnalysis):
            experiment.analysis._check_options(self.layers, experiment._settings())
        temporary = None
        if files is None and service_of(backend, sampler) is not None:
            # Jobs on a service outlive this process, so they go to disk even without a folder.
            files = temporary = Folder.temporary()
        run = None
        try:
            if saved is None:
                experiment._origin = experiment._record(sampler)
                experiment._write_design(files)
            run = Run(
                pubs,
                backend,
                sampler,
                folder=None if files is None else files.path,
                max_settings=limit,
                stored=saved is not None,
                obstacle=obstacle,
            )
            run.submit()
        except Exception:
            if temporary is not None and (run is None or not run.may_exist):
                temporary.remove()
            raise
        return Started(experiment, run, program, temporary)

    def _program_for(self, backend: Any, sampler: Any) -> tuple[Program, TNNoiseError | None]:
        """The program, and for a resumed run why it cannot be submitted as it once was."""
        try:
            if self._resumed:
                conditions = Conditions(self._resumed[1])
                conditions.check_sampler(sampler, backend)
                conditions.check_gates(self.layers, self.physical_qubits, backend)
            Template(self.layers, self.physical_qubits, backend)
            return self._program(), None
        except TNNoiseError as obstacle:
            if not self._resumed:
                raise
            return Program(self.layers, self._settings(), self.physical_qubits, None), obstacle

    def _write_design(self, folder: Folder | None) -> None:
        if folder is None:
            return
        assert self._origin is not None
        options = self._asked() | {"experiment": type(self).__name__, "shots": self._shots()}
        sites = self.physical_qubits, self._graph().couplers
        Design(self.layers, *sites, self._settings(), options, self._origin).write(folder)

    def _resume(self, saved: Design, folder: Folder) -> None:
        """Take over a folder's design, if it is this experiment's."""
        asked = self._asked()
        asked["experiment"] = type(self).__name__
        if self.run_options.get("shots") is not None:
            asked["shots"] = self._shots()
        changed = [name for name, value in asked.items() if saved.options.get(name) != value]
        if saved.physical_qubits != self.physical_qubits:
            changed.append("physical_qubits")
        elif not saved.has_layers(self.layers):
            changed.append("layers")
        if changed:
            raise TNNoiseError(
                f"{folder.path} holds a run with other {', '.join(changed)}. Resume it with "
                "LayerTomography.from_folder(folder, backend).run(), or give a new folder."
            )
        self._resumed = saved.settings, saved.provenance
        self._edges = saved.edges if self._edges is None else self._edges
        self.set_run_options(shots=saved.options["shots"])
