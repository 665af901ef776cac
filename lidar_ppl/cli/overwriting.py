"""The flag that lets a command replace files which are not ours."""

from typing import Annotated

import typer

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite",
        help="Also replace files that hold photons, or are not ours. Inputs are never replaced.",
    ),
]
