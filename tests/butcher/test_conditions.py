"""The conditions C(r), against the classical ones and against values worked by hand."""

from fractions import Fraction

import numpy as np
import pytest

from fkpde.butcher import (
    Tableau,
    Tree,
    coefficient,
    equations,
    error_norm,
    failing_trees,
    residuals,
    schemes,
)
from fkpde.errors import ProblemError

# How many of the conditions (4)–(20) each order needs. (3) is that the rows sum to c.
CLASSICAL_COUNT = {1: 1, 2: 2, 3: 4, 4: 8, 5: 17}
# Enough stages to meet all of them by the choice of b alone.
STAGES = 24


def classical(a, c, r):
    """The conditions (4)–(20) in the table of Fang, Qiu and Zhao, as matrix @ b = targets."""
    ac = a @ c
    conditions = [
        *[(c**0, 1), (c, 2), (c**2, 3), (ac, 6)],
        *[(c**3, 4), (c * ac, 8), (a @ c**2, 12), (a @ ac, 24)],
        *[(c**4, 5), (c**2 * ac, 10), (c * (a @ c**2), 15), (c * (a @ ac), 30), (ac**2, 20)],
        *[(a @ c**3, 20), (a @ (c * ac), 40), (a @ a @ c**2, 60), (a @ a @ ac, 120)],
    ]
    rows, denominators = zip(*conditions[: CLASSICAL_COUNT[r]], strict=True)
    return np.array(rows), 1 / np.array(denominators)


def random_stages(seed, stages=STAGES):
    rng = np.random.default_rng(seed)
    c = np.append(0, np.sort(rng.random(stages - 1)))
    a = np.tril(rng.normal(0, 0.4, (stages, stages)), -1)
    a[:, 0] += c - a.sum(axis=1)
    return a, c


def solve(matrix, targets):
    return np.linalg.lstsq(matrix, targets)[0]


@pytest.mark.parametrize("r", range(1, 6))
@pytest.mark.parametrize("seed", range(4))
class TestEquivalenceWithTheClassicalConditions:
    def test_they_imply_the_papers(self, r, seed):
        a, c = random_stages(seed)
        assert Tableau(a, solve(*classical(a, c, r)), c).order == r

    def test_the_papers_imply_them(self, r, seed):
        a, c = random_stages(seed)
        # Where b sums to 1, the residuals are the mean of those of the unit vectors, weighed by b.
        columns = [[1, *residuals(Tableau(a, b, c), r).values()] for b in np.eye(STAGES)]
        b = solve(np.transpose(columns), np.eye(CLASSICAL_COUNT[r])[0])
        matrix, targets = classical(a, c, r)
        assert matrix @ b == pytest.approx(targets, abs=1e-12)

    def test_breaking_any_one_breaks_the_papers(self, r, seed):
        a, c = random_stages(seed)
        matrix, targets = classical(a, c, r)
        for shift in 1e-6 * np.eye(len(targets))[1:]:
            assert Tableau(a, solve(matrix, targets + shift), c).order < r


def test_rational_tableaux_give_exact_coefficients():
    midpoint = schemes["RK(2;1/2)"]
    assert coefficient("[]_1", midpoint, stage=2) == Fraction(1, 8)
    assert coefficient("[]_3", midpoint, stage=1) == 0
    assert failing_trees(midpoint) == {
        Tree.parse("[]_2"): Fraction(-1, 12),
        Tree.parse("[[]_1]_0"): Fraction(1, 8),
    }
    assert error_norm(midpoint) == pytest.approx(np.hypot(1 / 24, 1 / 8))
    assert all(value == 0 for value in residuals(schemes["DP5"], 5).values())


def test_only_failing_trees_are_listed():
    assert failing_trees(schemes["RK(2;2/3)"]) == {Tree.parse("[[]_1]_0"): Fraction(1, 6)}


def test_printed_equations_evaluate_to_the_residuals():
    a, c = random_stages(0, stages=5)
    tableau = Tableau(a, [0.1, 0.3, -0.2, 0.5, 0.3], c)
    from_one = {name: np.pad(getattr(tableau, name), (1, 0)) for name in "abc"}
    values = [eval(line.removesuffix(" == 0"), from_one) for line in equations(6, 5)]
    assert values == pytest.approx([0] * 6 + list(residuals(tableau, 6).values()), abs=1e-14)


def test_latex_equation_is_the_papers():
    expected = r"\sum_{i=1}^{3} b_{i} (\sum_{j=1}^{i-1} a_{i,j} (c_{i} - c_{j}) - c_{i}^{2}/2) = 0"
    assert expected in equations(3, 3, latex=True)


def test_bad_arguments_are_refused():
    with pytest.raises(ProblemError, match="stages 1 to 4"):
        coefficient("[]_1", schemes["RK4"], stage=5)
    with pytest.raises(ProblemError, match="Expected a Tableau"):
        error_norm("RK4")
