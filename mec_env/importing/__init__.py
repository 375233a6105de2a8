"""Scenarios from real sites, topologies, users and traces. Needs the `data` extra."""

from mec_env.checks import optional_module

for _name in ("charset_normalizer", "networkx", "pandas"):
    optional_module(_name, "data")

from mec_env.importing.build import OPTIONS, Imported, import_scenario  # noqa: E402

__all__ = ["OPTIONS", "Imported", "import_scenario"]
