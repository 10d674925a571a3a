"""The profiles of one estimator, each of which builds on the one before."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from typing import Any

from ...channels.profile import NoiseProfile


class Stage:
    """The profile that one call gives. Later calls may build on it while its job is queued.

    Args:
        parent: The stage that it builds on.
        expected: What later calls plan with until it is known.

    Attributes:
        profile: None until it is fitted.
    """

    def __init__(self, parent: Stage | None, expected: NoiseProfile) -> None:
        self.parent = parent
        self._expected = expected
        self.profile: NoiseProfile | None = None
        self._ended = threading.Event()

    @classmethod
    def known(cls, profile: NoiseProfile) -> Stage:
        stage = cls(None, profile)
        stage.succeed(profile)
        return stage

    def succeed(self, profile: NoiseProfile) -> None:
        self.profile = self._expected = profile
        self.parent = None  # or a long loop would keep all its profiles
        self._ended.set()

    def fail(self) -> None:
        """Let later calls go on without it. It may still succeed, if its job is asked again."""
        self._ended.set()

    def fitted(self, *, wait: bool = False) -> NoiseProfile | None:
        """The newest profile that there is, or that there will be."""
        for stage in self._lineage():
            if wait:
                stage._ended.wait()
            if stage.profile is not None:
                return stage.profile
        return None

    def expected(self) -> NoiseProfile | None:
        """The newest profile that there is or may yet be."""
        for stage in self._lineage():
            if not stage._ended.is_set() or stage.profile is not None:
                return stage._expected
        return None

    def _lineage(self) -> Iterable[Stage]:
        stage: Stage | None = self
        while stage is not None:
            # Read first: a stage drops its parent when it succeeds.
            parent = stage.parent
            yield stage
            stage = parent


class History:
    """The newest stage for each set of qubits. A copy has the profiles that were fitted by then.

    Attributes:
        lock: Is held from :meth:`find` to :meth:`add`, so that two calls do not learn one layer.
    """

    def __init__(self, profiles: Iterable[NoiseProfile] = ()) -> None:
        self._newest = [Stage.known(profile) for profile in profiles]
        self.lock = threading.RLock()

    def find(
        self, serves: Callable[[NoiseProfile], bool]
    ) -> tuple[Stage | None, NoiseProfile | None]:
        """The stage last used whose expected profile passes a test, and that profile."""
        for stage in reversed(self._newest):
            if (profile := stage.expected()) is not None and serves(profile):
                return stage, profile
        return None, None

    def add(self, parent: Stage | None, expected: NoiseProfile) -> Stage:
        stage = Stage(parent, expected)
        kept = [own for own in self._newest if own is not parent and own.expected() is not None]
        self._newest = [*kept, stage]
        return stage

    def profiles(self) -> list[NoiseProfile]:
        """The fitted ones, with the one last used at the end."""
        return [profile for stage in self._newest if (profile := stage.fitted()) is not None]

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.profiles(),)
