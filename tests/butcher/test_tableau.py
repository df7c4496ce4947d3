"""Tableaux as values, their checks, and their stability regions."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

from fkpde.butcher import Tableau, schemes, stability_limits, stability_polynomial
from fkpde.errors import ProblemError

HEUN = {"a": [[0, 0], [1, 0]], "b": [0.5, 0.5], "c": [0, 1]}


def test_a_tableau_is_a_value():
    heun = Tableau(**HEUN, embedded=[1, 0], name="Heun")
    assert heun == Tableau([[], [1.0]], [Fraction(1, 2)] * 2, np.arange(2), embedded=[1, 0, 0])
    assert heun != Tableau(**HEUN)
    copy = pickle.loads(pickle.dumps(heun))
    assert (copy, hash(copy), copy.name) == (heun, hash(heun), "Heun")
    assert (heun.order, heun.embedded_order, heun.embedded.tolist()) == (2, 1, [1, 0, 0])
    for array in (copy.a, copy.b, copy.c, copy.embedded):
        assert array.dtype == np.float64
        assert not array.flags.writeable
    with pytest.raises(AttributeError):
        heun.b = [0, 1]


def test_strict_and_weak_ordering():
    assert schemes["RK(4;5)"].strictly_ordered
    assert not schemes["RK4"].strictly_ordered
    assert not Tableau(**HEUN).strictly_ordered


def test_nodes_may_decrease_between_stages_that_do_not_use_each_other():
    tableau = Tableau([[], [0.75], [0.25, 0]], [0, 0.5, 0.5], [0, 0.75, 0.25])
    assert (tableau.order, tableau.strictly_ordered) == (2, False)


def test_ties_broken_by_round_off_are_ties():
    tableau = Tableau([[], [0.1 + 0.2], [0.2, 0.1]], [0, 0, 1], [0, 0.1 + 0.2, 0.3])
    assert tableau.c[1] == tableau.c[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": [[0, 0], [0.5, 0.5]]}, "Stage 2 is implicit"),
        ({"a": [[-1, 1], [1, 0]]}, "Stage 1 is implicit"),
        ({"c": [0, 0.9]}, "Stage 2 has c = 0.9"),
        ({"c": [0.1, 1]}, "Stage 1 has c = 0.1"),
        ({"a": [[], [2]], "c": [0, 2]}, "Stage 2, at c = 2, lies outside"),
        ({"a": [[], [-1]], "c": [0, -1]}, "Stage 2.*backwards"),
        (
            {"a": [[], [1], [0.25, 0.25]], "b": [1 / 6, 1 / 6, 2 / 3], "c": [0, 1, 0.5]},
            "Stage 3, at c = 0.5, uses stage 2.*backwards",
        ),
        ({"a": [[1]]}, "a has 1 rows"),
        ({"a": [[], [1, 0, 0]]}, "Stage 2's row of a has 3 entries"),
        ({"a": [[], [np.nan]]}, "Stage 2's row of a holds nan"),
        ({"a": [], "b": [], "c": []}, "must be a stage"),
        ({"b": [0.5, 0.6]}, "b sum to 1.1"),
        ({"b": 1}, "b must be a sequence"),
        ({"b": ["1/2", "1/2"]}, "Fractions"),
        ({"embedded": [1]}, "embedded has 1 weights"),
        ({"embedded": [0.5, 0.5]}, "embedded equals b"),
        ({"embedded": [1, 1]}, "embedded sum to 2"),
        ({"name": 3}, "name must be a string"),
    ],
)
def test_bad_tableaux_are_refused(change, message):
    with pytest.raises(ProblemError, match=message):
        Tableau(**HEUN | change)


def test_stability_of_classical_schemes():
    assert stability_polynomial(schemes["RK4"]).coef == pytest.approx([1, 1, 1 / 2, 1 / 6, 1 / 24])
    assert stability_polynomial(schemes["DP5"]).coef[-1] == pytest.approx(1 / 600)
    assert stability_limits(schemes["Euler"], growth=0) == pytest.approx((2, 0), abs=1e-6)
    assert stability_limits(schemes["Euler"], growth=1) == pytest.approx((3, 3**0.5))
    assert stability_limits(schemes["BS3"], growth=0) == pytest.approx((2.5127453, 3**0.5))
    assert stability_limits(schemes["RK4"], growth=0) == pytest.approx((2.7852936, 8**0.5))
