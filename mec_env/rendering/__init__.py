"""Pictures of a placement and its schedule. Importing this package loads matplotlib."""

from mec_env.rendering.picture import draw
from mec_env.rendering.style import (
    COLOURS,
    PICTURE_TYPES,
    PortableFigure,
    plain,
    save_figure,
    save_gif,
)
from mec_env.rendering.viewer import Viewer

__all__ = [
    "COLOURS",
    "PICTURE_TYPES",
    "PortableFigure",
    "Viewer",
    "draw",
    "plain",
    "save_figure",
    "save_gif",
]
