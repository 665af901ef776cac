import json

import numpy as np

from lidar_ppl.results.migrations import checkpoint_arrays, root_attribute, stored_options


def test_an_attribute_that_release_0_1_lacked_has_the_value_that_it_assumed():
    stored = {"model": "surface", "scan": "2 x 3 pixels, 96 bins of 100 ps, 1,234 photons"}
    names = "family", "photons", "refractive_index", "range_offset_m"
    assert [root_attribute(stored, name) for name in names] == ["surface", 1234, 1.0, 0.0]
    assert root_attribute(stored | {"family": ""}, "family") == ""


def test_only_our_own_retired_options_are_left_out():
    def learned(family, values):
        return stored_options({"family": family, "learned": json.dumps(values)}, "learned")

    values = {"coupling": 0.2, "message_power": 1.0, "depths.edge_weight": 1.0}
    assert learned("spatial-detection", values) == {"coupling": 0.2}
    assert learned("", values) == values
    assert learned("spatial-detection", {"depths.edge_weight": 0.7}) == {"depths.edge_weight": 0.7}


def test_a_checkpoint_loses_the_search_for_a_weight_only_if_none_is_made_now():
    kept = {"[0].log_paths['coupling.value']": np.ones(3)}
    stored = kept | {"[0].log_paths['depths.edge_weight.value']": np.zeros(3)}
    assert checkpoint_arrays(3, stored, kept).keys() == kept.keys()
    assert checkpoint_arrays(3, stored, stored).keys() == stored.keys()
