"""lidar-ppl demo"""

from pathlib import Path

from lidar_ppl._util import defaults
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import Folder, ModelName, Seed, Settings
from lidar_ppl.cli.overwriting import Overwrite
from lidar_ppl.cli.running import check_for_one_scan, fit_and_save, prepare


def demo(
    out: Folder = Path("out/demo"),
    model: ModelName = defaults.MODEL,
    settings: Settings = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a daylight scene, fit it and write the picture."""
    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.scenes import courtyard, score

    check_for_one_scan(folder := ResultFolder.of(out, overwrite, settings))
    chosen = prepare(model, settings)
    scan, truth = courtyard(seed=seed)
    tree = fit_and_save(scan, "a simulated courtyard", chosen, seed, folder)
    found, false_alarms, right = score(tree["maps"], truth)
    say(
        "Truth",
        f"{found:.1%} of the surfaces were found, with {false_alarms:.2%} false alarms in the sky; "
        f"{right:.1%} of the depths are right to within the response's width",
    )
