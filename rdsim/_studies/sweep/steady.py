"""Whether a member has come to rest, going by its saved frames."""

from collections.abc import Callable

import numpy as np

# A member must be quiet for this many save intervals in a row, so that a turning point does not pass for rest.
_QUIET_INTERVALS = 3


class SteadyWatch:
    """Is shown every frame after the first, in order."""

    def __init__(
        self,
        tolerance: float,
        times: np.ndarray,
        negligible: Callable[[np.ndarray], np.ndarray],
        mask: np.ndarray | None,
    ) -> None:
        """`negligible` gives, from the species' peaks, the values that count as nothing."""
        self._tolerance, self._times, self._negligible, self._mask = tolerance, times, negligible, mask
        self._peaks: np.ndarray | float = 0.0
        self._rates: list[np.ndarray] = []

    def at_rest(self, frames: np.ndarray, index: int) -> bool:
        """Whether the change is not growing, and would stay within the tolerance if it went on to the end."""
        pair, (before, now) = frames[:, index - 1 : index + 1], self._times[index - 1 : index + 1]
        pair = pair.reshape(len(pair), 2, -1) if self._mask is None else pair[:, :, self._mask]
        rate = np.abs(pair[:, 1] - pair[:, 0]).max(axis=1) / (now - before)
        size = np.abs(pair[:, 1]).max(axis=1)
        # Relative to its own size, a rare species that is invading is far from steady.
        earlier = np.abs(pair[:, 0]).max(axis=1)
        self._peaks = peaks = np.maximum(self._peaks, np.maximum(earlier, size))
        dying = (size <= self._negligible(peaks)) & (size < earlier)
        small = dying | (rate * (self._times[-1] - now) <= self._tolerance * size)
        noise = 16 * np.finfo(size.dtype).eps * size / (now - before)
        slowing = not self._rates or (rate <= self._rates[-1] + noise).all()
        self._rates = [*self._rates, rate] if small.all() and slowing else []
        return len(self._rates) >= _QUIET_INTERVALS and now < self._times[-1]
