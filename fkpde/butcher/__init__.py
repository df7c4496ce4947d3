"""The Butcher theory of Fang, Qiu and Zhao for backward SDEs: trees, conditions and schemes."""

from fkpde.butcher.catalogue import schemes
from fkpde.butcher.families import rk2, rk3
from fkpde.butcher.tableau import Tableau
from fkpde.butcher.tree import Tree, trees

__all__ = ["Tableau", "Tree", "rk2", "rk3", "schemes", "trees"]
