"""What all pictures share: colours, plain text, and saving."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from mec_env.checks import choice
from mec_env.files import PathLike, replacing
from mec_env.text import printable

# Okabe and Ito's palette for colour-blind readers, with grey in place of black.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777", "#F0E442")
PICTURE_TYPES = (".png", ".svg", ".pdf")


def plain(text: str, longest: int = 60) -> str:
    """A user's text, which matplotlib must not read as a formula."""
    text = printable(text)
    if len(text) > longest:
        text = f"{text[: longest // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def pixels(figure: Figure) -> NDArray[np.uint8]:
    """A figure as an (H, W, 3) array."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a PNG, SVG or PDF, atomically."""
    choice("picture type", Path(path).suffix.lower(), PICTURE_TYPES)
    with replacing(path) as scratch:
        figure.savefig(scratch)


def save_gif(frames: Sequence[NDArray[np.uint8]], path: PathLike, fps: float = 2.0) -> None:
    """Write an animation that rests on its last frame, atomically."""
    first, *rest = (Image.fromarray(frame).quantize(dither=Image.Dither.NONE) for frame in frames)
    durations = [1000 / fps] * len(rest) + [3000]
    with replacing(path) as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
