"""Numbered trees, against the lists of Fang, Qiu and Zhao and against brute force."""

import csv
import pickle
from collections import Counter
from pathlib import Path

import pytest

from fkpde.butcher import Tree, trees
from fkpde.errors import ProblemError

REDUCED_BY_ORDER = {
    1: "",
    2: "[]_1",
    3: "[]_2, [[]_1]_0",
    4: "[]_3, [[]_2]_0, [[]_1]_1, [[[]_1]_0]_0",
    5: "[]_4, [[]_3]_0, [[]_2]_1, [[]_1]_2, [[[]_2]_0]_0, [[]_1 []_1]_0, [[[]_1]_1]_0, "
    "[[[]_1]_0]_1, [[[[]_1]_0]_0]_0",
}


def ordered_trees(order):
    """Every tree of this order whose children keep their places, as text."""
    return [f"[{row}]_{k}" for k in range(order) for row in ordered_rows(order - 1 - k)]


def ordered_rows(order):
    splits = ((ordered_trees(n), ordered_rows(order - n)) for n in range(1, order + 1))
    return [x + y for firsts, rests in splits for x in firsts for y in rests] if order else [""]


def test_counts():
    assert [len(trees(r)) for r in range(1, 9)] == [1, 3, 8, 21, 58, 166, 498, 1540]
    assert [len(trees(r, reduced=True)) for r in range(1, 9)] == [0, 1, 3, 7, 16, 36, 84, 199]


@pytest.mark.parametrize("r", range(1, 6))
def test_reduced_sets_are_the_papers(r):
    listed = [text for n in range(1, r + 1) for text in REDUCED_BY_ORDER[n].split(",") if text]
    assert set(trees(r, reduced=True)) == set(map(Tree.parse, listed))


def test_reduced_trees_are_those_without_the_plain_leaf():
    without = {tree for tree in trees(7) if Tree(0) not in {tree, *tree.branches}}
    assert set(trees(7, reduced=True)) == without


def test_appendix():
    lines = (Path(__file__).parent / "appendix_trees.csv").read_text().splitlines()[2:]
    table = {Tree.parse(text): tuple(map(int, values)) for text, *values in csv.reader(lines)}
    assert table == {tree: (tree.depth, tree.order, tree.gamma) for tree in trees(5)}


def test_alpha_counts_the_equivalent_ordered_trees():
    counted = Counter(Tree.parse(text) for n in range(1, 8) for text in ordered_trees(n))
    assert counted == {tree: tree.alpha for tree in trees(7)}


def test_equivalence_and_branches_of_the_papers_figure():
    fifth = Tree.parse("[[[]_1 []_1]_1 [[]_3]_2 []_1]_0")
    assert fifth == Tree.parse("[[]_1 [[]_1 []_1]_1 [[]_3]_2]_0")
    assert fifth != Tree.parse("[[]_1 [[]_1 []_1]_0 [[]_3]_2]_0")
    assert set(map(str, fifth.branches)) == {"[]_1", "[]_3", "[[]_3]_2", "[[]_1 []_1]_1"}


def test_trees_survive_text_latex_and_pickle():
    for tree in (*trees(5), Tree(12, [Tree(10)])):
        assert Tree.parse(str(tree)) == Tree.parse(tree.latex()) == tree
        assert pickle.loads(pickle.dumps(tree)) == tree
    assert Tree(0, [Tree(1)]).latex() == r"[[\;]_{1}]_{0}"


def test_trees_are_immutable():
    with pytest.raises(AttributeError):
        Tree(1).number = 2


@pytest.mark.parametrize("text", ["", "[]", "[]_-1", "[[]_1", "[]_1]_0", "[]_1 []_1", "[x]_0", 3])
def test_bad_notation_is_refused(text):
    with pytest.raises(ProblemError, match="is not a tree"):
        Tree.parse(text)


@pytest.mark.parametrize("call", [lambda: Tree(-1), lambda: Tree(0, [1]), lambda: trees(2.5)])
def test_bad_arguments_are_refused(call):
    with pytest.raises(ProblemError):
        call()
