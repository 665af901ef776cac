import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint


def test_a_checkpoint_replaces_its_own_file_and_another_only_if_told_to(tmp_path):
    np.savez(path := tmp_path / "raw.npz", counts=np.ones((2, 3, 8), int))
    checkpoint, recording = Checkpoint(path, dict), path.read_bytes()
    with pytest.raises(lp.InputError, match="Move it away"):
        checkpoint.load({"x": 0})
    with pytest.raises(lp.InputError, match="overwrite"):
        checkpoint.save({"x": 1})
    assert path.read_bytes() == recording
    checkpoint.save({"x": 1}, overwrite=True)
    checkpoint.save({"x": 2})
    assert checkpoint.load({"x": 0}) == {"x": 2}
    assert list(tmp_path.iterdir()) == [path]
