"""One problem, solved for many values of its parameters.

`member` runs one of them, `local` and `cluster` share them out, and `gather` joins the results.
"""

from fkpde.tools.sweep.driver import sweep

__all__ = ["sweep"]
