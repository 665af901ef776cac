"""lidar-ppl plan"""

from typing import TYPE_CHECKING, Annotated

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl._util.errors import InputError
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import BinWidth, Irf, IrfWidth, Seed, option

if TYPE_CHECKING:
    from lidar_ppl.planning import Experiment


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
    precision: Annotated[
        str | None,
        option("--precision", "LENGTH", "Also give the photons for this standard deviation, as in 1mm."),
    ] = None,
    photon_rate: Annotated[
        float | None,
        option("--photon-rate", "N", "The photons that arrive in a second, to give those as a dwell."),
    ] = None,
    dead_time: Annotated[
        str | None,
        option(
            "--dead-time", "TIME", "Of a free-running detector, for the best flux. Else it is first-photon."
        ),
    ] = None,
) -> None:
    """Detection and false-alarm rates of one pixel, its best precision, and the photons that it needs.

    With no response given, it is a Gaussian whose σ is a hundredth of the window.
    """
    from lidar_ppl.io.auxiliary.responses import on_bins_of, read_response
    from lidar_ppl.measurement.response import FWHM_PER_SIGMA, Response
    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.measurement.units import parse_width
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

    if (precision or dead_time) and not bin_width:
        raise InputError(
            "--precision and --dead-time need the width of a bin; add it, as in --bin-width 50ps"
        )
    if photon_rate is not None and not precision:
        raise InputError("--photon-rate gives the dwell for a precision; add one, as in --precision 1mm")
    metres = instrument.metres_per_bin if bin_width else None
    dead = parse_width(dead_time, "--dead-time") / instrument.require_bin_width() if dead_time else None
    lines = _precision_lines(experiment, metres, precision, photon_rate, dead)

    curve: list[Rates] = []
    for rates in map(experiment.rates, photons) if photons else experiment.curve(until=detection):
        if not curve:
            print(f"One pixel, {bins} bins, a response {response.fwhm:.3g} bins wide, {depth} depth.")
            print(
                f"Each rate comes from {trials} simulated pixels: standard error up to {0.5 / trials**0.5:.1%}."
            )
            print(f"\n{'photons':>9}{'signal':>9}{'detected':>10}{'false alarms':>14}{'best precision':>16}")
        signal = rates.photons * sbr / (1 + sbr)
        print(
            f"{rates.photons:9.1f}{signal:9.1f}{rates.detection:10.1%}{rates.false_alarm:14.1%}"
            f"{_length(experiment.bound(rates.photons), metres):>16}",
            flush=True,
        )
        curve.append(rates)
    print("\n" + "\n".join(lines))
    if photons:
        return
    if needed := photons_needed(curve, detection):
        print(
            f"\nDetecting {100 * detection:g}% takes about {needed.photons:,.0f} photons a pixel, "
            f"{needed.photons * sbr / (1 + sbr):.1f} of them signal, with {needed.false_alarm:.1%} false alarms."
        )
    else:
        print(f"\nDetecting {100 * detection:g}% takes more than {MOST_PHOTONS:,.0f} photons a pixel.")


def _precision_lines(
    experiment: "Experiment",
    metres: float | None,
    precision: str | None,
    rate: float | None,
    dead: float | None,
) -> list[str]:
    """The bound falls as the root of the photons, or under pile-up of the pulses. `dead` is in bins."""
    from lidar_ppl._util import checks
    from lidar_ppl.measurement.units import METRES, format_length, format_time, parse_quantity

    flux, of_one = experiment.best_flux(dead)
    lines = [
        "The best precision is the Cramér–Rao bound, which holds only once the surface is surely detected.",
        f"Under the pile-up of a {'free-running' if dead else 'first-photon'} detector it is best at {flux:.2g} "
        f"arriving photons a pulse, where 1,000 pulses give {_length(of_one / 1000**0.5, metres)}.",
    ]
    if precision and metres:
        wanted = checks.number(1e-12)(
            "--precision in metres", parse_quantity(precision, "--precision", METRES)
        )
        photons, pulses = ((x * metres / wanted) ** 2 for x in (experiment.bound(1), of_one))
        seconds = None if rate is None else photons / checks.number(0, above=True)("--photon-rate", rate)
        lines.append(
            f"A standard deviation of {format_length(wanted)} takes {photons:,.0f} photons a pixel with no pile-up"
            + (f", which is a dwell of {format_time(seconds)}" if seconds else "")
            + f"; or {pulses:,.0f} pulses at the best flux."
        )
    return lines


def _length(bins: float, metres: float | None) -> str:
    from lidar_ppl.measurement.units import format_length

    return format_length(bins * metres) if metres else f"{bins:.3g} bins"
