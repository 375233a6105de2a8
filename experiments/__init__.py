"""Scripts that make every published figure and table. Run them as `python -m experiments.NAME`."""
