"""Write the views' tables of features into docs/views.md.

python -m experiments.features
"""

from __future__ import annotations

from experiments.publish import put_table
from mec_env.kernels.observe import FLAT
from mec_env.kernels.table import FeatureTable
from mec_env.views.graph import GRAPH
from mec_env.views.ranked import BY_RANK, OF_NODE

TABLES = {"flat": FLAT, "by rank": BY_RANK, "of node": OF_NODE, "graph": GRAPH}


def rows(table: FeatureTable) -> list[list[str]]:
    """Each feature's name, formula and scale."""
    return [
        [
            f"`{name}`",
            formula + f", for k from 1 to {copies}" * bool(copies),
            f"{scale:g}" * (scale != 1),
        ]
        for name, formula, scale, copies in table.features
    ]


if __name__ == "__main__":
    for name, table in TABLES.items():
        put_table("docs/views.md", name, ["Feature", "Value", "Divided by"], rows(table), labels=2)
