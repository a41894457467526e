"""`ttgc fit` on the two plants whose paths are slowest. They have no references, so the fit's own verdict judges."""

import tempfile

from measuring import header, row
from published import EXAMPLES, fit

if __name__ == "__main__":
    header("plant", "stop", "stabilised", "gap", "LQR's gap", "paths", "GB", "seconds")
    for name in ("grid", "uav"):
        with tempfile.TemporaryDirectory() as out:
            run = fit(EXAMPLES / f"{name}.toml", out)
        row(
            name,
            run["stop_reason"],
            f"{run['settled']:.0%}",
            f"{run['gap_p90']:.2%}",
            f"{run['lqr_gap_p90']:.0%}",
            run["paths"],
            f"{run['peak'] / 1e9:.1f}",
            round(run["wall"]),
        )
