"""The starts by which a closed-loop fit chooses between its controllers, and decides when to stop."""

import numpy as np

from ttgc.evaluation.starts import Starts, Use
from ttgc.runtime.arrays import Array
from ttgc.synthesis.options import SynthesisOptions

MOST_HELD_OUT = 1200
_FIRST_PATHS = 300
_FEWEST_PATHS = 100
_PATH_WORK = 1e8  # a large plant gets this divided by its states cubed


def first_count(starts: Starts) -> int:
    """The paths of the first round. As many are held out."""
    return int(np.clip(_PATH_WORK / starts.problem.dimension**3, _FEWEST_PATHS, _FIRST_PATHS))


def held_out_starts(starts: Starts, options: SynthesisOptions, most: int, draw: int = 0) -> Array:
    """Like a verdict's, they do not depend on the fit's seed, so the fits that share a store share their paths."""
    return starts(Use.HELD_OUT, min(most, options.path_limit // 4), draw)
