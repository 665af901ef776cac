"""What is compiled and imported, for which platforms, and how often."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.lattice.engine.solution import solve
from lidar_ppl.inference.lattice.trained.weights import read_weights
from lidar_ppl.models import BY_NAME
from lidar_ppl.models.lattice_fit import problem_of
from lidar_ppl.models.video.steps import filter_step
from tests.reference import BAND_IRFS, BINS, INSTRUMENT, IRF, band_histograms, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
OTHERS = [name for name in BY_NAME if name not in ("surface", "video", "terrain")]
SPECTRA = np.array([[1, 2, 4.0], [4, 2, 1]])
BANDS = {"irf": BAND_IRFS, "endmembers": SPECTRA.T, "classes": lp.Classes.of(5 + 0 * SPECTRA, 1 / SPECTRA)}


def fit(name, seed=0, light=1, size=(24, 26), cut=0):
    """`cut` bins are taken off the window's end, and off a single band's response."""
    rng, model = np.random.default_rng(seed), BY_NAME[name]()
    if model.takes_bands:
        counts = band_histograms(
            rng, light * SPECTRA[np.indices(size)[1] // 13], np.full(size, 40), np.ones(3)
        )
    else:
        counts = histograms(rng, np.full(size, 9 * light), 40, 10 * light)
    own = BANDS if model.takes_bands else {"irf": IRF[: IRF.size - cut]}
    scan = lp.Scan.from_counts(counts[..., : BINS - cut], **INSTRUMENT | own)
    return lp.fit(
        scan, model, progress=False, **({"warmup": 20, "draws": 20} if "warmup" in model.options else {})
    )


@pytest.fixture
def lowered():
    """The names of the functions that are compiled from here on."""
    names = []

    def listen(event, seconds, **facts):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(facts["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.long
@pytest.mark.parametrize("name", OTHERS)
def test_other_photons_and_a_nearby_window_and_response_compile_nothing_new(name, lowered):
    jax.clear_caches()
    fit(name)
    assert lowered
    lowered.clear()
    fit(name, seed=1, light=3, cut=1, size=(24, 26) if "warmup" in BY_NAME[name].options else (21, 25))
    assert lowered == []


@pytest.mark.slow
def test_surface_is_one_program_that_serves_nearby_sizes_and_lowers_for_cuda_and_tpu(lowered):
    def scan_of(rows, cols, bins, irf):
        counts = histograms(np.random.default_rng(0), np.full((rows, cols), 9), 40, 10, irf, bins)
        return lp.Scan.from_counts(counts, irf=irf, bin_width=1e-10)

    jax.clear_caches()
    scan = scan_of(24, 26, BINS, IRF)
    lp.fit(scan, progress=False)
    assert lowered.count("jit(solve)") == 1
    lowered.clear()
    lp.fit(scan_of(19, 31, 111, IRF[:-7]), progress=False)
    assert set(lowered) <= {"jit(_expected)", "jit(stage)"}  # for the picture of one pixel's histogram

    given = *problem_of(BY_NAME["surface"](), scan), read_weights()
    exported = jax.export.export(jax.jit(solve, static_argnums=1), platforms=["cuda", "tpu"])(*given)
    assert exported.platforms == ("cuda", "tpu")
    assert "xf64>" not in exported.mlir_module()


@pytest.mark.long
@pytest.mark.parametrize("name", OTHERS)
def test_all_that_a_fit_compiles_lowers_for_cuda_and_tpu(name, monkeypatch):
    """That is no proof that it runs there."""
    jitted, calls = type(jax.jit(abs)), {}

    class Recording:
        def __init__(self, function):
            self.function = function

        def note(self, arguments):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                calls[self.function] = arguments
            return self.function

        def __call__(self, *arguments):
            return self.note(arguments)(*arguments)

        def lower(self, *arguments):
            return self.note(arguments).lower(*arguments)

    for module in [x for key, x in sys.modules.items() if key.startswith("lidar_ppl.")]:
        for key, value in list(vars(module).items()):
            if isinstance(value, jitted):
                monkeypatch.setattr(module, key, Recording(value))
    fit(name)
    monkeypatch.undo()

    names = {function.__name__ for function in calls}
    own = "left_for" if name == "layers" else "_on_devices"
    assert ("advance" if "warmup" in BY_NAME[name].options else own) in names
    for function, arguments in calls.items():
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments)
        assert exported.platforms == ("cuda", "tpu")
        assert "xf64>" not in exported.mlir_module()


@pytest.mark.slow
def test_a_stream_compiles_one_step_which_lowers_for_cuda_and_tpu(lowered):
    frames = lp.scenes.crossing(16, 4)[0]
    stream = lp.Stream(frames[0])
    stream.update(frames[0])
    lowered.clear()
    for time, frame in zip((1, 2.5, 7), frames[1:], strict=True):
        stream.update(frame, time)
    assert lowered == []
    _, setup, state = stream._filter
    given = state, PhotonList.of(frames[0]), np.float32(1), setup
    assert (
        "xf64>"
        not in jax.export.export(jax.jit(filter_step), platforms=["cuda", "tpu"])(*given).mlir_module()
    )


_ON_DEVICES = """
import sys, warnings, jax, numpy as np
from lidar_ppl.inference.mcmc import chains
from lidar_ppl._compute import blocks
from tests.test_compiling import fit

warnings.simplefilter("ignore")
used, advance, sharded = set(), chains._advance, blocks.sharded

def noted(*arguments):
    state = advance(*arguments)
    used.update(("chain", device.id) for chain in state.chains for device in chain.position["depth"].devices())
    return state

chains._advance = noted
blocks.sharded = lambda function, over: used.update(("block", x.id) for x in over) or sharded(function, over)
np.savez(sys.argv[1], **{name: x.values for name, x in fit("spatial-detection")["maps"].data_vars.items()})
print(sorted(used))
"""


@pytest.mark.long
def test_three_virtual_devices_give_the_same_maps_as_one(tmp_path):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"
    command = sys.executable, "-c", _ON_DEVICES, tmp_path / "maps.npz"
    used = subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": flags}, text=True)
    assert used.strip() == str([("block", 0), ("block", 1), ("block", 2), ("chain", 0), ("chain", 1)])
    with np.load(tmp_path / "maps.npz") as spread:
        for name, alone in fit("spatial-detection")["maps"].data_vars.items():
            np.testing.assert_allclose(spread[name], alone, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("--help", "jax numpy"),
        ("info scene.npz", "jax xarray matplotlib h5py distributed"),
        ("convert scene.npz -o copy.npz", "jax xarray matplotlib"),
        ("models", "matplotlib distributed"),
        pytest.param("fit scene.npz --model matched-filter -o out", "", marks=pytest.mark.slow),
    ],
)
def test_a_command_imports_only_what_it_needs(command, unused, tmp_path):
    np.savez(tmp_path / "scene.npz", counts=histograms(np.random.default_rng(0), 50, 30, 5), **INSTRUMENT)
    code = "import atexit, sys, lidar_ppl.cli as c; atexit.register(lambda: print(*sys.modules)); c.main()"
    loaded = subprocess.check_output([sys.executable, "-c", code, *command.split()], cwd=tmp_path, text=True)
    never = "arviz numpyro blackjax optax scipy.stats"
    assert "lidar_ppl.cli" in loaded.split()
    assert not set(loaded.splitlines()[-1].split()) & set(f"{unused} {never}".split())


def test_a_scan_is_a_pytree_whichever_is_imported_first():
    code = "import lidar_ppl as lp; s = lp.Scan.from_counts([1, 2]); import jax; print(jax.tree.leaves(s))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).startswith("[array([[1, 2]]")
