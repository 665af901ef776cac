"""The flags that place points in space, for `fit` and `convert`."""

from typing import Annotated

from lidar_ppl.cli.options import option

PixelPitch = Annotated[
    str | None, option("--pixel-pitch", "LENGTH", "Puts points in metres: 5mm, or across and down, 5mm,8mm.")
]
FieldOfView = Annotated[
    str | None,
    option("--field-of-view", "ANGLE", "Or this: across the columns, 2deg, or also down, 2deg,1deg."),
]
Intrinsics = Annotated[
    str | None,
    option("--intrinsics", "FX,FY,CX,CY", "Or a camera's, with any K1,K2,P1,P2,K3; or a calibration FILE."),
]
Directions = Annotated[str | None, option("--directions", "FILE[:VAR]", "Or each pixel's x, y and z.")]
ScanAngles = Annotated[
    str | None, option("--scan-angles", "FILE[:VAR]", "Or each pixel's azimuth and elevation, in degrees.")
]
Pose = Annotated[
    str | None,
    option(
        "--pose",
        "X,Y,Z,RX,RY,RZ",
        "The sensor's, as in 9m,0m,2m,90deg,0deg,0deg; or a FILE with a matrix. Put opencv: in front for "
        "OpenCV's axes.",
    ),
]
RangeOffset = Annotated[str | None, option("--range-offset", "LENGTH", "Added to all distances, as in 20km.")]
