"""Designing schemes."""

import numpy as np
import pytest

from fkpde.butcher import coefficient, design, error_norm, residuals, schemes, trees
from fkpde.butcher.elementary import with_last_row
from fkpde.butcher.jets import all_coefficients
from fkpde.butcher.unknowns import Unknowns
from fkpde.errors import ProblemError


def sum_of_squares(scheme):
    return np.sum(scheme.a**2) + np.sum(scheme.b**2)


@pytest.mark.parametrize(
    ("order", "stages", "papers"),
    [(4, 5, 1.19875), (4, 6, 0.87207), (5, 7, 1.13436), (5, 8, 0.96958)],
)
def test_the_papers_procedure_does_as_well_as_the_paper(order, stages, papers):
    published = sum_of_squares(schemes[f"RK({order};{stages})"])
    assert papers - 1e-5 < published <= papers  # the figures are rounded up
    scheme = design(order, stages, procedure="paper")
    assert scheme.order == order
    assert scheme.c == pytest.approx(np.arange(stages) / stages)
    assert sum_of_squares(scheme) <= published + 1e-12


def test_least_error_finds_the_known_optimum():
    # RK(2;c) has the principal error hypot((3c − 2)/12, c/4), which is least at c = 1/3.
    assert design(2, 2, starts=2).c[1] == pytest.approx(1 / 3, abs=0.01)


def test_least_error_beats_the_papers_scheme():
    scheme = design(4, 5, starts=2)
    assert scheme.strictly_ordered
    assert error_norm(scheme) < error_norm(schemes["RK(4;5)"]) / 4


def test_a_pair_beyond_the_papers_orders():
    scheme = design(6, 9, embedded=5, starts=1, name="mine")
    assert (scheme.order, scheme.embedded_order, scheme.name) == (6, 5, "mine")
    assert scheme.strictly_ordered
    assert max(map(abs, residuals(scheme, 6).values())) < 1e-13


def test_a_node_at_the_end_saves_a_stage():
    scheme = design(4, 4, strict=False, starts=2)
    assert (scheme.order, scheme.c[-1]) == (4, 1)


@pytest.mark.parametrize("procedure", ["paper", "least-error"])
def test_schemes_without_freedom(procedure):
    assert design(1, 1, procedure=procedure, starts=1) == schemes["Euler"]
    assert design(2, 2, procedure=procedure, strict=False, starts=1).b == pytest.approx([0.5, 0.5])


def test_the_seed_decides_the_result():
    first, again, other = (design(3, 4, seed=seed, starts=1) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 4, "stages": 4}, "4 strictly ordered stages.*strict=False"),
        ({"order": 5, "stages": 5}, "at least 6"),
        ({"order": 9, "stages": 16}, "up to order 8"),
        ({"order": 4, "stages": 100}, "20 stages"),
        ({"order": 0, "stages": 1}, "order must be a whole number"),
        ({"order": 3, "stages": 3, "embedded": 3}, "below 3"),
        ({"order": 3, "stages": 3, "embedded": True}, "embedded, an order"),
        ({"order": 3, "stages": 3, "procedure": "best"}, "'least-error' or 'paper'"),
        ({"order": 6, "stages": 7, "procedure": "paper", "starts": 2}, "None of 2 starts"),
    ],
)
def test_impossible_requests(arguments, message):
    with pytest.raises(ProblemError, match=message):
        design(**arguments)


def test_jets_hold_the_elementary_coefficients():
    scheme = schemes["RK(4;6)"]
    a, c = with_last_row(scheme.a, scheme.b), np.append(scheme.c, 1)
    expected = [coefficient(tree, scheme) for tree in trees(8, reduced=True)]
    assert all_coefficients(a[None], c[None], 8)[0, :, -1] == pytest.approx(expected, abs=1e-15)


def test_jets_hold_their_derivatives():
    unknowns = Unknowns(7, stage_order=2, embedded=True, strict=True, even=False)
    rng = np.random.default_rng(0)
    x, dx = unknowns.random(rng), 1e-6 * unknowns.random(rng)
    jet = all_coefficients(*unknowns.jets(x, True), 7)
    ahead, behind = (all_coefficients(*unknowns.jets(y, False), 7)[0] for y in (x + dx, x - dx))
    assert np.tensordot(dx, jet[1:], 1) == pytest.approx((ahead - behind) / 2, abs=1e-14)
