"""The response that a fit refined, as its result keeps it."""

import numpy as np
import xarray as xr

from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan

REFINED = "response_doubt_bin"  # an attribute of the root, only if the response was refined


def stored_response(tree: xr.DataTree) -> Response:
    """Return the response of a result. Its `doubt` is in the input's bins."""
    known = tree["constant_data"].to_dataset()
    doubt = float(tree.attrs[REFINED]) if REFINED in tree.attrs else None
    return Response(known["response"].values, int(np.sum(known["lag"].values < 0)), doubt=doubt)


def with_fitted_response(scan: Scan, stored: Response | None) -> Scan:
    """Return the scan with the `stored` response if that was refined. A fit will then refine it no further."""
    if stored and stored.doubt is not None and scan.response:
        own = scan.response.replace(values=stored.values, peak=stored.peak, doubt=stored.doubt / scan.stride)
        scan = scan.replace(response=own)
    return scan.replace(settled=(*scan.settled, "response"))
