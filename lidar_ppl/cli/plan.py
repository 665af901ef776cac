"""lidar-ppl plan"""

from typing import Annotated

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import BinWidth, Irf, IrfWidth, Seed, option


def plan(
    sbr: Annotated[
        float, option("--sbr", "RATIO", "Signal photons for each background photon in the window.")
    ],
    photons: Annotated[
        list[float] | None, option("--photons", "N", "Give the rates at this count alone; may be repeated.")
    ] = None,
    detection: Annotated[float, option("--detection", "SHARE", "The detection rate to reach.")] = 0.95,
    bins: Annotated[int, option("--bins", "N", "Time bins in the window.")] = 1000,
    irf: Irf = None,
    irf_fwhm: IrfWidth = None,
    bin_width: BinWidth = None,
    depth: Annotated[str, option("--depth", "HOW", "marginal, plug-in or known.")] = "marginal",
    trials: Annotated[int, option("--trials", "N", "Pixels simulated for each rate.")] = 2000,
    seed: Seed = 0,
) -> None:
    """Detection and false-alarm rates of one pixel, and the photons that it needs.

    With no response given, it is a Gaussian whose σ is a hundredth of the window.
    """
    from lidar_ppl.io.auxiliary.responses import on_bins_of, read_response
    from lidar_ppl.measurement.response import FWHM_PER_SIGMA, Response
    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.planning import MOST_PHOTONS, Experiment, Rates, photons_needed

    keep_compiled_code()
    instrument, given = Scan.blank((bins,), bin_width=bin_width), None
    if irf is not None:
        raw = read_response(irf)
        raw = (
            raw if bin_width else raw._replace(bin_width=None, step=None)
        )  # its own bins are then the window's
        given = on_bins_of(instrument, raw, None, None, False)
        for note in given.notes:
            say("Assumed", note)
    instrument = instrument.with_instrument(irf=given, irf_fwhm=irf_fwhm)
    response = instrument.response or Response.gaussian(FWHM_PER_SIGMA * bins / 100)
    experiment = Experiment(response, bins, sbr, depth, trials, seed)

    curve: list[Rates] = []
    for rates in map(experiment.rates, photons) if photons else experiment.curve(until=detection):
        if not curve:
            print(f"One pixel, {bins} bins, a response {response.fwhm:.3g} bins wide, {depth} depth.")
            print(
                f"Each rate comes from {trials} simulated pixels: standard error up to {0.5 / trials**0.5:.1%}."
            )
            print(f"\n{'photons':>9}{'signal':>9}{'detected':>10}{'false alarms':>14}")
        signal = rates.photons * sbr / (1 + sbr)
        print(
            f"{rates.photons:9.1f}{signal:9.1f}{rates.detection:10.1%}{rates.false_alarm:14.1%}", flush=True
        )
        curve.append(rates)
    if photons:
        return
    if needed := photons_needed(curve, detection):
        print(
            f"\nDetecting {100 * detection:g}% takes about {needed.photons:,.0f} photons a pixel, "
            f"{needed.photons * sbr / (1 + sbr):.1f} of them signal, with {needed.false_alarm:.1%} false alarms."
        )
    else:
        print(f"\nDetecting {100 * detection:g}% takes more than {MOST_PHOTONS:,.0f} photons a pixel.")
