"""Options that mean the same in several models."""

from lidar_ppl.models.base import Option

PHOTON_OPTIONS = {
    "signal_photons": Option("signal.mean", "prior mean of the photons in a return", learned=True),
    "background_photons": Option(
        "background.mean", "prior mean of the whole window's background", learned=True
    ),
}
LABEL_OPTIONS = {
    "coupling": Option("labels.coupling", "how strongly neighbours agree on their label", learned=True),
    "neighbours": Option("labels.neighbours", "4 or 8, for labels"),
}
DEPTH_OPTIONS = {
    "depth_smoothness": Option(
        "depths.smoothness", "response widths over the mean step to a neighbour", True
    ),
    "jump_odds": Option(
        "depths.jump_odds", "odds of a jump in depth between equally bright neighbours", True
    ),
}
DRAW_OPTIONS = {"draws": Option("draws", "independent draws for ArviZ; each takes 13 bytes a pixel")}
SAMPLING_OPTIONS = {
    "chains": Option("sampling.chains", "chains, from starts far apart"),
    "warmup": Option("sampling.warmup", "sweeps in which hyperparameters are learned"),
    "draws": Option("sampling.draws", "sweeps of each chain that count"),
    "field_megabytes": Option("sampling.field_megabytes", "memory for draws of whole images"),
}
AMBIENT_OPTIONS = {"ambient": Option("ambient", "false takes the scan to have no background light")}
