"""Many small members at once: set up, stepped, judged and stored as arrays, with no Python for each.

Whatever is out of the ordinary in a member, such as a warning or a failure, is left to a run of that member alone.
"""

from rdsim._studies.sweep.blocks.block import Block, BlockLane
from rdsim._studies.sweep.blocks.choice import with_blocks

__all__ = ["Block", "BlockLane", "with_blocks"]
