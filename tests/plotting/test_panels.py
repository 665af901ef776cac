import numpy as np

from lidar_ppl.plotting.panels import relief_scale


def test_the_gap_between_two_surfaces_takes_few_colours():
    face, wall = np.linspace(9000, 9000.1, 400), np.linspace(9020, 9020.02, 600)
    norm, ticks = relief_scale(np.r_[face, wall])
    assert np.ptp(norm(face).clip(0, 1)) > 0.6
    assert (np.diff(norm(np.r_[face, wall])) > 0).all()
    assert 9000 <= ticks[0] < ticks[1] < 9000.1 < ticks[-1] <= 9020.02


def test_one_surface_or_one_depth_keeps_a_linear_scale():
    slope = np.linspace(1, 2, 500)
    np.testing.assert_allclose(np.diff(relief_scale(slope)[0](slope), 2), 0, atol=1e-12)
    assert relief_scale(np.ones(500))[1] == []
