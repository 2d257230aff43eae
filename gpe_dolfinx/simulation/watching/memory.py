"""What has been seen of a run's errors. Checkpoints keep it, so the keys must not change."""

from typing import TypedDict

type ByName = dict[str, float]

Memory = TypedDict(
    "Memory",
    {
        "first peak": float,  # of the density
        "collapsed": bool,
        "wall limit": float,  # the share of the mass near the walls that counts as a reflection
        "reflected": bool,
        "step": int,  # of the last look
        "looks": int,
        "kinetic": float,  # the largest kinetic energy at a look
        "misplaced": float,  # the mesh's error in the potential energy at the first
        "defect": float,  # the largest error of a step's rule for a drive
        "sums": ByName,  # by cause: the errors that add up
        "levels": ByName,  # those that do not
        "rates": ByName,  # the sum of the looks' forecasts
        "at first": ByName,  # by kind
        "warned": list[str],
    },
    total=False,
)
