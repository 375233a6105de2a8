"""Draw the pictures of the README and docs/pictures.md.

python -m experiments.pictures
"""

from __future__ import annotations

from baselines.cli import app
from experiments.publish import FIGURES

COMMANDS = {
    "clusters.png": "--env EdgeCacheClusters-v0 --policy planner --seed 1",
    "large.png": "--env EdgeCacheLarge-v0 --policy planner",
    "episode.gif": "--policy pretrained --frames 13",
}

if __name__ == "__main__":
    for name, options in COMMANDS.items():
        app(
            ["render", *options.split(), "--out", str(FIGURES / name), "--force"],
            standalone_mode=False,
        )
