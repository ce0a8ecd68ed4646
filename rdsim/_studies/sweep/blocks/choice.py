"""Whether a sweep is computed in blocks, and in how large ones."""

import math
from dataclasses import replace

import numpy as np

from rdsim._solve.capabilities import is_basic
from rdsim._solve.integrator.survey import has_limiter
from rdsim._studies.sweep.study import Study

# With fewer members than this, the Python for each takes less time than compiling does.
_FEWEST_MEMBERS = 64
# With more unknowns than this, a member's own steps outweigh its Python, and the native kernel takes them quicker.
_MOST_UNKNOWNS = 128
# A block has at most this many members, and at most this many bytes of frames.
_LARGEST_BLOCK, _BLOCK_BYTES = 4096, 2**25
# Members differ in cost, so each lane gets several blocks, if those still have enough members to repay their set-up.
_BLOCKS_PER_LANE, _WORTH_A_BLOCK = 4, 400


def with_blocks(study: Study, lanes: int) -> Study:
    """The study with the shape of its blocks, if it suits them. There are enough to keep so many lanes busy."""
    case = study.case
    small = len(case.species) * math.prod(case.domain.shape) <= _MOST_UNKNOWNS and case.domain.dimension <= 1
    # The checks of other discretisations and of inlets look at each member's cells.
    plain = (
        case.solver.space == "finite-volume"
        and is_basic(case)
        and case.mask is None
        and not (case.walls and has_limiter(case))
    )
    fitting = min(_BLOCK_BYTES // study.member_bytes, _LARGEST_BLOCK)
    if not (small and plain and min(study.size, fitting) >= _FEWEST_MEMBERS):
        return study
    each = -(-study.size // lanes)
    if lanes > 1:
        each = max(-(-each // _BLOCKS_PER_LANE), min(each, _WORTH_A_BLOCK))
    return replace(study, block=study.block_of(int(np.clip(each, _FEWEST_MEMBERS, fitting))))
