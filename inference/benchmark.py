"""Each model against a cross-correlation, our sampler against NUTS, and the time to plan a round of scanning.

    python inference/benchmark.py [MODEL ... | program | nuts | planning]

The measured head is used if it is in $LIDAR_PPL_DATA/data. Times are in yardsticks, each timed right after its row.
"""

import os
import sys
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measuring import alone, heading, peak_gigabytes, row, timed, yardstick

import lidar_ppl as lp
from lidar_ppl.inference.mcmc.mixing import rhat_and_ess
from lidar_ppl.scenes.daylight import measured_head

HEAD = Path(os.environ.get("LIDAR_PPL_DATA", "../shared"), "data", "hw_head_1ms.mat")
SCENES = {
    "bust": lp.scenes.bust,
    "head": partial(measured_head, HEAD),
    "fence": lp.scenes.fence,
    "net": partial(lp.scenes.behind_a_net, 96),
    "palette": partial(lp.scenes.palette, 190),
    "toys": partial(lp.scenes.toys, 200),
}
SCENES_OF = {
    "layers": ["net"],
    "multi-return": ["fence"],
    "unmixing": ["palette"],
    "classification": ["toys"],
}
OPTIONS = {"spatial-detection": {"chains": 1}}
MEASURING = 1024 * (300e-6 + 150e-6)  # seconds for a round of the scanner in Belmekki et al. (2022)
SIGNAL, BACKGROUND = lp.priors.Gamma(2, 10), lp.priors.Gamma(1, 20)


def measure(model: str, scene: str) -> tuple[float, float, float, float, float | None]:
    """The last is the median effective sample size of the scene's summaries."""
    scan, _ = SCENES[scene]()
    *times, result = timed(lambda: lp.fit(scan, model, progress=False, **OPTIONS.get(model, {})))
    sizes = None
    if "posterior" in result:
        draws = {name: x.values for name, x in result["posterior"].data_vars.items() if np.ptp(x.values)}
        sizes = float(np.median(list(rhat_and_ess(draws)[1].values())))
    return *times, peak_gigabytes(), sizes


def models(names: list[str]) -> None:
    heading("model", "scan", "fit", "compiling", "cores busy", "peak memory", "effective draws a second")
    units = []
    for name in names:
        for scene in SCENES_OF.get(name, ["bust", "head"] if HEAD.exists() else ["bust"]):
            (first, compiled, cores, memory, size), unit = alone(measure, name, scene), alone(yardstick)
            times = f"{compiled / unit:.3g}", f"{(first - compiled) / unit:.0f}", f"{cores:.1f}"
            row(f"`{name}`", scene, *times, f"{memory:.1f} GB", f"{size / compiled:.2g}" if size else "")
            units.append(unit)
    print(f"\nA yardstick was {min(units):.2f} to {max(units):.2f} s.\n")


def program() -> tuple[float, float]:
    """Seconds and gigabytes for the general engine, on four sites in each of 64 × 64 pixels of 200 bins."""
    import numpyro
    import numpyro.distributions as dist

    class Broadened(lp.models.Model):
        def program(self, scan: lp.Scan) -> None:
            with numpyro.plate_stack("pixel", (scan.rows, scan.cols)):
                depth = numpyro.sample("depth_bin", dist.Uniform(30.0, 170.0))[..., None]
                width = numpyro.sample("width", dist.LogNormal(1.2, 0.4))[..., None]
                signal = numpyro.sample("signal", dist.Gamma(4.0, 4 / 60))[..., None]
                background = numpyro.sample("background", dist.Gamma(4.0, 4 / 10))[..., None]
                shape = jax.scipy.stats.norm.pdf(np.arange(scan.bins), depth, width)
                rate = signal * shape + background / scan.bins
                numpyro.sample("counts", dist.Poisson(rate).to_event(1), obs=scan.counts())

    like = lp.Scan.blank((64, 64, 200), irf=lp.Response.gaussian(4), bin_width="50ps")
    _, scan = Broadened().simulate(jax.random.key(0), like)
    return timeit.timeit(lambda: lp.fit(scan, Broadened(), progress=False), number=1), peak_gigabytes()


def nuts(scan: lp.Scan) -> Any:
    """On the model of `fast-detection`, with presence and depth summed out."""
    import numpyro
    import numpyro.distributions as dist

    def program() -> None:
        signal, background = (
            numpyro.sample(name, dist.Gamma(*prior.shape_and_rate()).expand(scan.shape[:2]))
            for name, prior in (("signal", SIGNAL), ("background", BACKGROUND))
        )
        numpyro.sample("counts", lp.distributions.MarginalCounts(signal, background, scan), obs=scan.counts())

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(program), num_warmup=150, num_samples=350, progress_bar=False
    )

    def run() -> np.ndarray:
        chain.run(jax.random.key(0))
        return np.asarray(chain.get_samples(group_by_chain=True)["background"])

    return run


def peer(engine: str) -> tuple[float, float, float]:
    """Seconds, the median effective sample size of the pixels' backgrounds, and the error of their means."""
    like = lp.Scan.blank((8, 8, 256), irf=lp.scenes.spad_response(1.5), bin_width="50ps")
    exact = lp.models.FastDetection(SIGNAL, BACKGROUND)
    _, scan = exact.simulate(jax.random.key(0), like)
    sampling = lp.models.Sampling(chains=1, warmup=150, draws=350)
    ours = {
        "`spatial-detection`, uncoupled": lp.models.SpatialDetection(
            lp.priors.Ising(0), SIGNAL, BACKGROUND, sampling
        ),
        "`fast-detection`, with draws": exact.with_options(draws=350),
    }

    def fit() -> np.ndarray:
        return lp.fit(scan, ours[engine], progress=False)["posterior_fields"]["background"].values

    _, seconds, _, draws = timed(fit if engine in ours else nuts(scan), seconds=2)
    sizes = rhat_and_ess(dict(enumerate(np.moveaxis(draws.reshape(1, 350, -1), -1, 0))))[1]
    error = (draws.mean((0, 1)) - lp.fit(scan, exact)["maps"]["background"].values) / draws.std((0, 1))
    return seconds, float(np.median(list(sizes.values()))), np.sqrt(np.mean(error**2))


def peers() -> None:
    heading("engine", "time", "effective draws a second", "error, in posterior deviations")
    for engine in ("NumPyro's NUTS", "`spatial-detection`, uncoupled", "`fast-detection`, with draws"):
        (seconds, size, error), unit = alone(peer, engine), alone(yardstick)
        row(engine, f"{seconds / unit:.3g}", f"{size / seconds:.0f}", f"{error:.2f}")
    print()


def planning() -> float:
    """The median seconds from a round's 1024 histograms of four bands to the next plan."""
    scan, _ = lp.scenes.toys(200, 400)
    loop, replay, seconds = lp.scanning.Scanning(scan, 0.02), lp.scanning.Replay(scan), []
    for _ in range(8):
        photons, start = replay.measure(loop.ask()), timeit.default_timer()
        loop.tell(photons)
        loop.ask()
        seconds.append(timeit.default_timer() - start)
    return float(np.median(seconds))


if __name__ == "__main__":
    wanted = sys.argv[1:] or [
        *(x for x in lp.models.BY_NAME if x not in ("video", "terrain")),
        "program",
        "nuts",
        "planning",
    ]
    if names := [name for name in wanted if name not in ("program", "nuts", "planning")]:
        models(names)
    if "program" in wanted:
        (seconds, memory), unit = alone(program), alone(yardstick)
        print(f"A program takes {seconds / unit:.0f} yardsticks with compiling, and {memory:.1f} GB.\n")
    if "nuts" in wanted:
        peers()
    if "planning" in wanted:
        print(f"Planning a round takes {alone(planning) / MEASURING:.2f} of the time to measure it.")
