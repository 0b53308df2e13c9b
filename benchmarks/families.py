"""Planet-free sequences of several kinds."""

from dataclasses import replace

import numpy as np

from vip_stim.datasets import ADISequence, load_betapic, simulate_adi

# 40 frames of 81×81 through 80°, but for what each family changes.
_SIMULATED = {
    "standard": {},
    "16 frames": {"n_frames": 16},
    "120 frames": {"n_frames": 120},
    "25° of rotation": {"rotation": 25},
    "160° of rotation": {"rotation": 160},
    "slow speckles": {"lifetimes": (30, 300)},
    "fast speckles": {"lifetimes": (0.3,)},
    "bright sky": {"background": 1e5},
}
FAMILIES = (*_SIMULATED, "β Pic subsets")


def sequence(family: str, seed: int) -> ADISequence:
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    if family in _SIMULATED:
        return simulate_adi(**{"n_frames": 40, "size": 81, **_SIMULATED[family]}, seed=rng)
    # These trials share one cube's speckles, so they are not independent.
    data = load_betapic(planet_free=True)
    kept = np.sort(rng.choice(len(data.cube), rng.integers(30, 56), replace=False))
    stretch = rng.choice([-1, 1]) * rng.uniform(0.6, 1.8)
    return replace(data, cube=data.cube[kept], angle_list=stretch * data.angle_list[kept])
