"""Three species flow and diffuse at different rates. Do they still travel as one wave?"""

import runpy
from pathlib import Path

import fkpde

problem = runpy.run_path(str(Path(__file__).parent.parent / "problems" / "cdr.py"))["problem"]
problem = problem.with_params(s=3.0)
ds = fkpde.solve(problem)

print(f"The exact wave has speed {problem.params['s']}.")
for field, kind in [("u1", "crossing"), ("u2", "peak"), ("u3", "trough")]:
    speed = fkpde.waves.front(ds, field, kind=kind).speed[-1]
    print(f"{field} flows at {problem.drift[field]}, and its {kind} moves at {speed:.6f}")

Path("outputs").mkdir(exist_ok=True)
axes = fkpde.plot.profiles(ds, times=4, exact=problem)
axes[0].figure.savefig("outputs/cdr_wave.png", dpi=150)
