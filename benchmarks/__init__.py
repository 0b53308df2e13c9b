"""Benchmarks. Run each from the repository's root, as ``python -m benchmarks.speed``."""

import os

# Every figure is for one thread. This must come before NumPy loads.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
