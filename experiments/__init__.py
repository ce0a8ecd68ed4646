"""One short script per study. Run one with `python -m experiments.NAME [--quick] [--output FOLDER]`."""
