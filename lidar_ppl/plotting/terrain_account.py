"""A result of `terrain` in a few lines of words."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from lidar_ppl.measurement.units import format_length
from lidar_ppl.models.terrain.kinds import BARE, UNSEEN, VEGETATED, WATER
from lidar_ppl.results.photon_classes import CLASSES

_COVERS = {WATER: "water", BARE: "bare ground or ice", VEGETATED: "vegetation"}


def terrain_lines(tree: xr.DataTree) -> list[tuple[str, str]]:
    found = {str(name): x.values[0] for name, x in tree["maps"].data_vars.items()}
    cover, segment, datum = found["cover"], tree.attrs["segment_m"], tree.attrs["height_datum"]

    def length(chosen: np.ndarray) -> str:
        metres = segment * np.count_nonzero(chosen)
        return f"{metres:,.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"

    def heights(name: str, chosen: np.ndarray) -> str:
        if (
            f"{name}_above_geoid_m" in found
            and np.isfinite(above := found[f"{name}_above_geoid_m"][chosen]).all()
        ):
            return f"{_span(above)} above the geoid"
        return _span(found[f"{name}_height_m"][chosen]) + (f" above the {datum}" if datum else "")

    def error(name: str, chosen: np.ndarray) -> str:
        half = np.median((found[f"{name}_high_m"] - found[f"{name}_low_m"])[chosen]) / 2
        return f"a typical 90% interval is ± {format_length(float(f'{half:.2g}'))}"

    if (cover == UNSEEN).all():
        cause = (
            "it may lie under cloud, or have too few photons"
            if tree.attrs["photons"]
            else "it has no photons"
        )
        return [("Found", f"no ground, water or canopy along this track; {cause}")]
    parts = [f"{length(cover == code)} of {name}" for code, name in _COVERS.items() if (cover == code).any()]
    unseen = (cover == UNSEEN) & (found["background"] > 0)
    lines = [
        ("Found", ", ".join(parts) + (f"; nothing was seen along {length(unseen)}" if unseen.any() else ""))
    ]
    if (wet := cover == WATER).any():
        text = f"its surface is at {heights('water', wet)}"
        if np.isfinite(attenuation := found["attenuation_per_m"]).any():
            text += f"; light in it fades by about {np.nanmedian(attenuation):.2g} per metre"
        lines.append(("Water", text))
        text = "no bed was seen, so the water may be too deep or too turbid"
        if (bed := np.isfinite(depth := found["water_depth_m"])).any():
            text = (
                f"the bed was seen along {length(bed)} of the {length(wet)} of water. It is typically "
                f"{np.median(depth[bed]):.1f} m deep, and deepest at {found['along_track_m'][np.nanargmax(depth)]:,.0f} m "
                f"along the track, with {np.nanmax(depth):.1f} m; {error('water_depth', bed)}"
            )
        lines.append(("Depth", text))
    if (land := (cover < WATER) & np.isfinite(found["ground_height_m"])).any():
        lines.append(("Ground", f"it lies at {heights('ground', land)}; {error('ground_height', land)}"))
    if (wooded := np.isfinite(height := found["canopy_height_m"])).any():
        usual, tall = np.percentile(height[wooded], [50, 95])
        text = (
            f"it is typically {usual:.1f} m tall, and in one segment in twenty over {tall:.1f} m; it returns "
            f"{np.nanmedian(found['canopy_cover'][wooded]):.0%} of the light there"
        )
        lines.append(("Canopy", text))
    classes = tree["photons"].to_dataset()["classification"].values
    numbers = {name.replace("_", " "): np.count_nonzero(classes == code) for name, code in CLASSES.items()}
    return [
        *lines,
        ("Photons", ", ".join(f"{number:,} {name}" for name, number in numbers.items() if number)),
    ]


def _span(heights: Float[np.ndarray, "col"]) -> str:
    low, high = (f"{x:,.2f}" for x in (heights.min(), heights.max()))
    return f"{low} m" if low == high else f"{low} to {high} m"
