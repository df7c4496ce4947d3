"""Measuring travelling waves in a result."""

from fkpde.waves.fronts import front

__all__ = ["front"]
