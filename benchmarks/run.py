"""Run the named benchmarks, or all of them. Each prints Markdown tables. Keep the machine otherwise idle.

Words that start with a dash go to the benchmarks.
"""

import os
import subprocess
import sys
from pathlib import Path

NAMES = [
    "plants", "limits", "tracking", "sensors", "paths", "sampled_paths", "varying", "large", "slow_plants", "mpc",
    "small_c", "network", "microcontroller", "online", "samplers", "economy", "end_to_end", "start_up",
    "resuming", "two_workers", "slots", "sweep_share", "sweep_slots", "slurm", "central", "large_store",
    "store_upkeep", "kills",
]  # fmt: skip

if __name__ == "__main__":
    flags = [word for word in sys.argv[1:] if word.startswith("-")]
    for name in [word for word in sys.argv[1:] if word not in flags] or NAMES:
        if name not in NAMES:
            sys.exit(f"Unknown benchmark {name!r}. Choose from: {', '.join(NAMES)}.")
        print(f"\n## {name}\n", flush=True)
        one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py"), *flags], env=os.environ | one_thread, check=True
        )
