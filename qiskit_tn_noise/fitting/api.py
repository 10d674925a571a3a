"""``fit``: from tomography data to a noise profile."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

from ..channels.profile import NoiseProfile
from ..channels.report import dead_notes, with_remark
from ..channels.spam import SPAM
from ..errors import TNNoiseError, TNNoiseWarning, require_executor, require_integer
from ..layers import Layer, require_chain
from ..numerics.graph import Graph, are_along_chain
from ..tomography.completeness import incomplete_qubits
from ..tomography.data import TomographyData
from .diagnostics.held_out import settings_of
from .likelihood.detectors import fit_detectors
from .local.dead_parts import DeadParts
from .local.local_fit import LocalResult, fit_local
from .local.shallow_model import require_shallow
from .lpdo.free_options import FreeOptions, TrainingRun, free_options
from .lpdo.mpo_kernel import has_small_states, require_small_states

MODELS = ("auto", "pauli", "local", "lpdo")
# Fewer settings of a layer leave too few to hold out.
_FEWEST_TO_TRAIN = 10
# Beyond this width, training a free LPDO takes too long to start without being asked.
_WIDEST_UNASKED = 32
_REPEATED = "A free LPDO is trained on layers applied once, and this data repeats them."


def fit(
    data: TomographyData,
    *,
    model: str = "auto",
    spam: SPAM | None = None,
    bond_dim: int | None = None,
    kraus_dim: int | None = None,
    recipe: str = "default",
    max_epochs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> NoiseProfile:
    """Fit the noise of the data's layers.

    The models are:

    ``"pauli"``
        Pauli errors on each qubit and on each of the data's ``edges``.
    ``"local"``
        Any error on each qubit and on each edge. Terms that the data does not support are
        shrunk. In a layer of several sheets, such errors may also follow each gate.
    ``"lpdo"``
        Free Kraus tensors along a chain, for errors on more qubits. The result preserves trace to
        1e-3 (root mean square over inputs), or a warning says that it does not. On data that
        repeats its layers nothing is trained: the local fit is put into that form, with a warning.
    ``"auto"``
        The local model. Where held-out settings show that it misses something, and no layer is
        repeated, free LPDOs of bond 5 and then 8 are tried, and kept if they predict better.
        That takes up to minutes, so it is not done on more than 32 qubits.

    Args:
        data: Settings and shots. Settings of depth 0 calibrate SPAM; with none, and no ``spam``,
            SPAM is taken as ideal and the report says so.
        model: One of the above. ``report.model`` names the one that was chosen.
        spam: Taken as exact, in place of the data's calibration.
        bond_dim: The bond of ``"lpdo"``; 4 by default.
        kraus_dim: The Kraus dimension of ``"lpdo"``; 16 by default, and 4 in the paper's recipe.
        recipe: How ``"lpdo"`` is trained. ``"default"`` starts from the local fit and stops when
            held-out settings stop improving. ``"paper"`` is the slower recipe of Mangini et al.:
            detector tomography, a random start, and Adam on single shots.
        max_epochs: Ends the training of ``"lpdo"`` early. An epoch is one pass over the shots in
            the paper's recipe (at most 100), and 240 steps in the default one (at most 6).
        seed: Seeds the training and the choice of held-out settings. None is the same as 0.
        progress: Whether to show a progress bar.
        executor: Runs the local fit: as one task up to 8 qubits, and beyond as one for each batch
            of windows, with the same result. Each layer's free LPDO is another task.

    Raises:
        TNNoiseError: If an argument is invalid, or a layer has no shots or is too deep.

    Warns:
        TNNoiseWarning: If the fit is marked bad, with the first of ``report.problems``, or if it
            finds dead qubits or couplers.

    Example:
        >>> from qiskit_tn_noise import simulation
        >>> truth = simulation.realistic_noise(simulation.brickwork_layers(2), seed=1)
        >>> data = simulation.simulate_tomography(truth, depths=(0, 1, 4, 16), seed=1)
        >>> zz = fit(data).errors().select(kind="zz")[0]
        >>> print(f"{zz.value:.2f} rad on qubits {zz.qubits}")
        0.02 rad on qubits (0, 1)
    """
    if not isinstance(data, TomographyData):
        raise TNNoiseError(
            f"fit needs TomographyData, not {type(data).__name__}. "
            "Build it with TomographyData.from_counts or TomographyData.load."
        )
    options = check_fit_options(
        data.frozen_layers,
        data.depths,
        model=model,
        spam=spam,
        bond_dim=bond_dim,
        kraus_dim=kraus_dim,
        recipe=recipe,
        max_epochs=max_epochs,
        seed=seed,
        executor=executor,
    )
    fewest = min(len(settings_of(data, layer)) for layer in range(len(data.frozen_layers)))
    repeated = data.depths.max() > 1
    if model == "lpdo" and not repeated:
        require_enough_to_train(fewest)

    left_out = []
    if model == "lpdo" or not all(layer.is_one_sheet for layer in data.frozen_layers):
        left_out = [edge for edge in data.edges if not are_along_chain([edge])]
        data = _along_chain(data)

    gap = incomplete_qubits(data.settings, data.physical_qubits)
    if gap:
        warnings.warn(gap, TNNoiseWarning, stacklevel=2)
    simple = "pauli" if model == "pauli" else "local"
    local = fit_local(
        data, model=simple, spam=spam, seed=seed, progress=progress, executor=executor
    )
    profile = _noted(local.profile, gap) if gap else local.profile
    for sentence in dead_notes(local.report):
        warnings.warn(sentence, TNNoiseWarning, stacklevel=2)
    if left_out:
        pairs = [[data.physical_qubits[site] for site in edge] for edge in left_out]
        _noted(profile, f"This model is a chain, so it has no terms on the couplers {pairs}.")
    run = TrainingRun(seed, progress, executor)
    if model == "lpdo":
        profile = _as_lpdo(data, local, options, run)
    elif model == "auto" and fewest >= _FEWEST_TO_TRAIN:
        profile = _escalated(data, local, run)
    if profile.report is not None and profile.report.quality == "bad":
        warnings.warn(
            "The fitted noise does not describe the data, so mitigation with it may be "
            f"biased. {' '.join(profile.report.problems[:3])} See profile.report.",
            TNNoiseWarning,
            stacklevel=2,
        )
    return profile


def _along_chain(data: TomographyData) -> TomographyData:
    """The data for the models whose windows are runs of sites."""
    chain = data.with_shots(data.settings, data.shots)
    chain.graph = Graph.path(data.num_qubits)
    return chain


def _as_lpdo(
    data: TomographyData, local: LocalResult, options: FreeOptions, run: TrainingRun
) -> NoiseProfile:
    from .lpdo import free_profile  # JAX takes seconds to import

    if data.depths.max() > 1:
        note = f"{_REPEATED} The result is the LPDO nearest to the local fit of all depths."
        warnings.warn(note, TNNoiseWarning, stacklevel=3)
        return free_profile.recast(_noted(local.profile, note), options, run.seed)
    data = DeadParts.of(local.profile).scrambled(data)
    by_qdt = options.recipe == "paper" and local.report.spam == "fitted"
    spam = fit_detectors(data) if by_qdt else local.profile.spam
    return free_profile.fit_free(data, local, spam, options, run)


def _escalated(data: TomographyData, local: LocalResult, run: TrainingRun) -> NoiseProfile:
    """The local fit, or a free LPDO where that misses something and one can be afforded."""
    suspects = [data.frozen_layers[layer] for layer in dict(local.quality.suspects)]
    if not suspects:
        return local.profile
    if data.depths.max() > 1:
        return _noted(local.profile, f"{_REPEATED} None was tried.")
    if not data.graph.is_chain:
        return _noted(local.profile, "A free LPDO is a chain, so none was tried.")
    if not all(map(has_small_states, suspects)):
        return _noted(local.profile, "The layer is too deep for a free LPDO, so none was tried.")
    if data.num_qubits > _WIDEST_UNASKED:
        note = 'A free LPDO is slow at this width. Ask for one with model="lpdo".'
        return _noted(local.profile, note)
    from .lpdo import free_profile

    return free_profile.escalate(DeadParts.of(local.profile).scrambled(data), local, run)


def require_enough_to_train(num_settings: int) -> None:
    """Refuse to train a free LPDO on a layer with this many settings, if they are too few."""
    if num_settings < _FEWEST_TO_TRAIN:
        raise TNNoiseError(
            f"A free LPDO needs at least {_FEWEST_TO_TRAIN} settings a layer, to hold some out, "
            f'and one layer has {num_settings}. Measure more, or use model="local".'
        )


def _noted(profile: NoiseProfile, note: str) -> NoiseProfile:
    assert profile.report is not None
    profile.report = with_remark(profile.report, note)
    return profile


def check_fit_options(
    layers: Sequence[Layer],
    depths: Iterable[int],
    *,
    model: str = "auto",
    spam: SPAM | None = None,
    bond_dim: int | None = None,
    kraus_dim: int | None = None,
    recipe: str = "default",
    max_epochs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> FreeOptions:
    """Refuse all that :func:`fit` would and that needs no shots to tell."""
    if not isinstance(model, str) or model not in MODELS:
        raise TNNoiseError(f"model must be one of {', '.join(MODELS)}, not {model!r}.")
    width = layers[0].num_qubits
    if spam is not None and (not isinstance(spam, SPAM) or spam.num_qubits != width):
        raise TNNoiseError(f"spam must be a SPAM on the layers' {width} qubits, not {spam!r}.")
    if seed is not None:
        require_integer("seed", seed, 0)
    require_executor(executor)
    options = free_options(recipe, bond_dim, kraus_dim, max_epochs)
    if model != "lpdo" and (recipe != "default" or bond_dim or kraus_dim or max_epochs):
        raise TNNoiseError('bond_dim, kraus_dim, recipe and max_epochs need model="lpdo".')
    repeated = max(depths) > 1
    for index, layer in enumerate(layers):
        if layer.is_one_sheet:
            continue
        require_chain(
            layers,
            f"Layer {index} has gates that overlap, which can be fitted only on a chain",
            "Cut it into layers whose gates do not overlap, as learn_noise does.",
        )
        if repeated:
            raise TNNoiseError(
                f"Layer {index} joins more than two neighbours, so no layer can be repeated. "
                "Keep to depths 0 and 1, or cut it into layers whose gates do not overlap."
            )
        require_shallow(layer)
        if model == "lpdo":
            require_small_states(layer)
    # These come last, because their remedies hold only for layers that have passed the above.
    if model == "lpdo":
        require_chain(layers, "A free LPDO is a chain", 'Use model="local".')
    if recipe == "paper" and repeated:
        raise TNNoiseError(f'{_REPEATED} Keep to depths 0 and 1, or leave recipe at "default".')
    return options
