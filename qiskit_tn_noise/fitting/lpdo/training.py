"""Two ways to train a free LPDO: the paper's, and a gentler one from a channel that nearly fits."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count, islice

import jax.numpy as jnp
import numpy as np
import optax

from ..diagnostics.held_out import advantage
from . import calculus
from .calculus import TrainingState
from .mpo_kernel import MPOLikelihood, ShotBatch
from .starts import wake

# The paper's weight of the trace error, and the epochs over which it looks for progress.
PAPER_PENALTY = 1.2
_PAPER_PATIENCE = 5
# The least fall of the held-out loss over that many epochs that counts as progress.
_PAPER_PROGRESS = 5e-5

# Training from a good start gains little, so rounds are short and are checked as they go.
_ROUND_STEPS = 240
_CHECKS_IN_A_ROUND = 4
# A step's time grows with its distinct outcomes, and its gradient's noise falls with its shots.
_BATCH_ROWS = 10_000
_BATCH_SHOTS = 4000
# Near the paper's rate of 0.01.
_PEAK_RATE = 1.2e-2
# The weight of the squared trace error: at an error of 0.03 it matches the paper's linear one.
_PENALTY = 40.0

#: From the number of steps in an epoch to Adam's rate at each step.
Schedule = Callable[[int], optax.Schedule]


def printed_schedule(epoch_steps: int) -> optax.Schedule:
    """As in the paper's text: 0.01 for 500 steps, and then times 0.9 an epoch."""
    return optax.exponential_decay(1e-2, epoch_steps, 0.9, transition_begin=500)


@dataclass
class Training:
    """One layer's likelihood, split into whole settings to train on and to hold out.

    Attributes:
        watch: Called with the LPDO at each entry of ``history``.
    """

    likelihood: MPOLikelihood
    train: np.ndarray
    held_out: np.ndarray
    rng: np.random.Generator
    watch: Callable[[np.ndarray], object]
    history: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        self._effects = jnp.asarray(self.likelihood.effects)
        self._shots = self.likelihood.shots_per_setting

    def _record(self, lpdo: np.ndarray, loss: float | None) -> np.ndarray:
        """Add to the history, and return the loss of each held-out setting."""
        tables = calculus.tables(lpdo, self._effects)
        losses = self.likelihood.setting_losses(tables, self.held_out)
        held_out_loss = float(losses.sum() / self._shots[self.held_out].sum())
        self.history["loss"].append(held_out_loss if loss is None else loss)
        self.history["held_out_loss"].append(held_out_loss)
        self.history["trace_error"].append(calculus.trace_error(lpdo))
        self.watch(lpdo)
        return losses

    def _step(
        self,
        state: TrainingState,
        batch: ShotBatch,
        shots: int,
        rates: np.ndarray,
        penalty: tuple[float, float],
    ) -> tuple[TrainingState, float]:
        """One step of Adam on the loss of a shot plus ``penalty @ (trace error, its square)``.

        ``rates`` has the learning rate of each site. Also returns the batch's loss before the step.
        """
        losses, by_table = self.likelihood(np.asarray(state.tables), batch)
        knobs = np.concatenate([(shots, *penalty), rates])
        return calculus.adam_step(state, by_table, self._effects, knobs), losses.sum()

    def paper_epochs(
        self, start: np.ndarray, schedule: Schedule
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Adam on batches of single shots, without end. Yields each epoch's LPDO and last rate."""
        start, _ = calculus.preserve_trace(start, 1e-3)
        shots = int(self._shots[self.train].sum())
        size = 250 if self._shots.sum() > 1000 else 50
        steps = -(-shots // size)
        rate_at = schedule(steps)
        state = calculus.begin(start, self._effects)
        ones = np.ones(len(start))
        for epoch in count():
            rates = np.asarray(rate_at(epoch * steps + np.arange(steps)))
            loss = 0.0
            batches = self.likelihood.shuffled_shots(self.train, size, self.rng)
            for rate, batch in zip(rates, batches, strict=True):
                penalty = (PAPER_PENALTY, 0)
                state, own = self._step(state, batch, len(batch.weights), rate * ones, penalty)
                loss += own
            self._record(state.lpdo, float(loss / shots))
            yield state.lpdo, float(rates[-1])

    def as_in_paper(self, start: np.ndarray, epochs: int) -> np.ndarray:
        """The paper's recipe. Returns the epoch with the best held-out loss and penalty."""
        best, scores = start, [np.inf]
        for lpdo, rate in islice(self.paper_epochs(start, printed_schedule), epochs):
            score = (
                self.history["held_out_loss"][-1] + PAPER_PENALTY * self.history["trace_error"][-1]
            )
            if score < min(scores):
                best = lpdo
            scores.append(score)
            earlier = min(scores[: max(1, len(scores) - _PAPER_PATIENCE)])
            # While the rate is high, the loss is too noisy to show that training has ended.
            if rate < 1.5e-4 and min(scores) > earlier - _PAPER_PROGRESS:
                break
        return calculus.preserve_trace(best, 1e-5)[0]

    def from_near(
        self, start: np.ndarray, free: np.ndarray, rounds: int, *, persist: bool
    ) -> np.ndarray:
        """Rounds of Adam on batches of whole settings, while the held-out settings improve.

        Only the sites in the mask ``free`` move. The start is returned unless something beats it.
        With ``persist``, a second round follows even if the first gains nothing.
        """
        best = start
        best_losses = start_losses = self._record(start, None)
        rows = np.diff(self.likelihood.shots.offsets)[self.train].mean()
        wanted = max(_BATCH_SHOTS / self._shots.mean(), np.clip(_BATCH_ROWS / rows, 16, 64))
        size = int(min(len(self.train), wanted))
        batches = (
            order[first : first + size]
            for _ in count()
            for order in [self.rng.permutation(self.train)]
            for first in range(0, len(order) - size + 1, size)
        )
        schedule = optax.warmup_cosine_decay_schedule(0, _PEAK_RATE, 20, _ROUND_STEPS, 1e-5)
        first_round = np.asarray(schedule(np.arange(_ROUND_STEPS))).reshape(_CHECKS_IN_A_ROUND, -1)
        state = calculus.begin(wake(start, free, self.rng), self._effects)
        for done in range(rounds):
            before = best_losses
            for rates in first_round * 0.6**done:
                loss, shots = 0.0, 0
                for rate, which in zip(rates, batches, strict=False):
                    batch = self.likelihood.whole_settings(which)
                    in_batch = self._shots[which].sum()
                    state, own = self._step(state, batch, in_batch, rate * free, (0, _PENALTY))
                    loss += own
                    shots += in_batch
                losses = self._record(state.lpdo, float(loss / shots))
                if losses.sum() < best_losses.sum():
                    best, best_losses = state.lpdo, losses
            # An error on several sites can take more than a round to emerge.
            if advantage(before, best_losses) < 2 and (done or not persist):
                break
        return best if advantage(start_losses, best_losses) > 1 else start
