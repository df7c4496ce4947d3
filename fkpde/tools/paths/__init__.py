"""The processes X, Y and Z of the BSDE, read off a result along Brownian paths."""

from fkpde.tools.paths.sampling import paths

__all__ = ["paths"]
