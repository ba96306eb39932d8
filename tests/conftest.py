import gc
import os

# Before NumPy and torch load: the tests run in several processes already.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# numba's compiler makes many objects, and each full collection walks through all of torch.
gc.set_threshold(100_000)

from hypothesis import HealthCheck, settings  # noqa: E402

from qenvs.compiled import small_jobs  # noqa: E402

# Every test meets compiled code, whatever ran before it. test_first_use.py covers the other way.
small_jobs._MOST_JOBS = dict.fromkeys(small_jobs._MOST_JOBS, 0)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
