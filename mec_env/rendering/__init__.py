"""Pictures and text of a placement and its schedule. Loads matplotlib."""

from mec_env.rendering.picture import draw
from mec_env.rendering.style import save_figure, save_gif
from mec_env.rendering.viewer import Viewer

__all__ = ["Viewer", "draw", "save_figure", "save_gif"]
