"""Whether a member has come to rest, going by its saved frames."""

from typing import Any

import numpy as np

from rdsim._studies.sweep.study import Study

# A member must be quiet for this many save intervals in a row, so that a turning point does not pass for rest.
_QUIET_INTERVALS = 3


class SteadyWatch:
    """Is shown every frame after the first, in order. Arrays may have a first axis for several members."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._peaks: Any = 0.0
        self._rate: Any = np.inf
        self._quiet: Any = 0

    def at_rest(self, frames: np.ndarray, index: int) -> Any:
        """Whether the change is not growing, and would stay within the tolerance if it went on to the end.

        `frames` are [species, frame, *cells].
        """
        study, times, mask = self._study, self._study.times, self._study.case.mask
        pair = frames.reshape(*frames.shape[: frames.ndim - len(study.case.domain.shape)], -1)[
            ..., index - 1 : index + 1, :
        ]
        pair, (before, now) = pair if mask is None else pair[..., mask.ravel()], times[index - 1 : index + 1]
        rate = np.abs(pair[..., 1, :] - pair[..., 0, :]).max(axis=-1) / (now - before)
        # Relative to its own size, a rare species that is invading is far from steady.
        earlier, size = np.moveaxis(np.abs(pair).max(axis=-1), -1, 0)
        self._peaks = np.maximum(self._peaks, np.maximum(earlier, size))
        dying = (size <= study.negligible(self._peaks)) & (size < earlier)
        small = (dying | (rate * (times[-1] - now) <= study.steady * size)).all(axis=-1)
        noise = 16 * np.finfo(size.dtype).eps * size / (now - before)
        slowing = (self._quiet == 0) | (rate <= self._rate + noise).all(axis=-1)
        self._rate, self._quiet = rate, np.where(small & slowing, self._quiet + 1, 0)
        return (self._quiet >= _QUIET_INTERVALS) & (now < times[-1])
