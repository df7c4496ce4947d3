"""The Butcher theory of Fang, Qiu and Zhao for backward SDEs: trees, conditions and schemes.

The names below are the public ones. The modules that define them may be rearranged.
"""

from fkpde.butcher.catalogue import schemes
from fkpde.butcher.conditions import coefficient, error_norm, failing_trees, residuals
from fkpde.butcher.designer import design
from fkpde.butcher.drawing import draw_stability, draw_tree
from fkpde.butcher.families import rk2, rk3
from fkpde.butcher.printing import equations
from fkpde.butcher.report import describe
from fkpde.butcher.stability import stability_limits, stability_polynomial
from fkpde.butcher.tableau import Tableau
from fkpde.butcher.tree import Tree, trees

__all__ = [
    "Tableau",
    "Tree",
    "coefficient",
    "describe",
    "design",
    "draw_stability",
    "draw_tree",
    "equations",
    "error_norm",
    "failing_trees",
    "residuals",
    "rk2",
    "rk3",
    "schemes",
    "stability_limits",
    "stability_polynomial",
    "trees",
]
