"""Pictures of results.

Each function takes a dataset and returns Matplotlib objects; none calls `show`. They share:

- `ax`: where to draw. By default a new figure, with a panel for each field. One `Axes` gets one
  field; a list of them, or a `Figure`, gets a panel for each.
- `field`: a variable, such as "v" or "u_x", or a list of them.
- `exact`: the problem, to draw its known solution as well.

The return value is the `Axes`, or an array of them if there are several panels.
"""

from fkpde.plot.curves import comoving, profiles
from fkpde.plot.maps import snapshot, spacetime
from fkpde.plot.movie import animate
from fkpde.plot.studies import convergence

__all__ = ["animate", "comoving", "convergence", "profiles", "snapshot", "spacetime"]
