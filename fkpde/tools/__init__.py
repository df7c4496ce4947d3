"""Tools on top of `solve`: convergence studies, sweeps and sample paths."""
