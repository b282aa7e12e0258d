"""`python -m benchmarks.onset FOLDER`: where the dual law starts to oscillate on real packets."""

import sys
from pathlib import Path

import numpy as np

from testbed.api import predict, read_result, sweep
from testbed.report.style import canvas, styled
from topologies import load

KEY, ALPHAS = "flows.dual.source.alpha", (0.6, 0.9, 1.1, 1.2, 1.3, 1.4, 1.5, 1.7, 2.0)
OSCILLATING = 0.2  # standard deviation over mean; marking noise alone gives about a quarter of it


def main(folder: Path) -> None:
    stability = predict(load("paganini-alpha", {KEY: "1"})).to_json()["phases"][0]["stability"]
    ideal, with_lag = stability["gain_margin"], stability["gain_margin_with_lag"]
    vary = {KEY: [str(alpha) for alpha in ALPHAS]}
    sweep("paganini-alpha", vary, folder, overrides={"duration": "12s", "expect": "[]"})
    results = (read_result(path.parent) for path in folder.rglob("run.json"))
    alphas, swings = np.array(
        sorted(
            (
                each.run["scenario"]["flows"][0]["source"]["alpha"],
                each.metric("oscillation", link="core"),
            )
            for each in results
            if each.passed
        )
    ).T
    onset = np.interp(OSCILLATING, np.maximum.accumulate(swings), alphas)
    print(f"{len(alphas)} of {len(ALPHAS)} runs valid; oscillation sets in at alpha = {onset:.2f}")
    print(f"predicted: {with_lag:.2f} with lag ({onset / with_lag - 1:+.0%}), {ideal:.2f} without")
    with styled():
        figure, axes = canvas()
        axes.plot(alphas, swings, "o-", label="real packets")
        axes.axvline(with_lag, color="black", linestyle="--", label="boundary with lag")
        axes.axvline(ideal, color="black", linestyle=":", label="ideal boundary, π/2")
        axes.set(xlabel="α", ylabel="Link rate: deviation / mean", ylim=(0, None))
        axes.legend()
        figure.savefig(folder / "onset.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
