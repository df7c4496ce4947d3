"""Joining the outcomes of a sweep's members into one dataset."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fkpde.model.problem import Problem
from fkpde.tools.sweep.member import Outcome

#: Variables that a sweep adds of its own.
NOTES = ("failure", "accuracy_warning")
#: How many members a message quotes. The dataset has them all.
QUOTED = 3

Over = Mapping[str, Sequence[float]]


def members(over: Over) -> list[dict[str, float]]:
    """Every combination of the values, with the last parameter changing fastest."""
    return [dict(zip(over, values, strict=True)) for values in itertools.product(*over.values())]


def quote(over: Over, notes: Sequence[str]) -> str:
    """The first few members that have a note, a line each."""
    lines = [
        ", ".join(f"{name} = {value:.12g}" for name, value in params.items()) + f": {note}"
        for params, note in zip(members(over), notes, strict=True)
        if note
    ]
    more = [f"and {len(lines) - QUOTED} more"] * (len(lines) > QUOTED)
    return "\n  ".join(["", *lines[:QUOTED], *more])


def gather(problem: Problem, over: Over, outcomes: Sequence[Outcome]) -> xr.Dataset:
    outcomes = _fitting(over, outcomes)
    ran = [outcome for outcome in outcomes if outcome.result is not None]
    results = xr.align(*(o.result for o in ran if o.result is not None), join="outer", copy=False)
    ds = _stacked(over, {o.number: result for o, result in zip(ran, results, strict=True)})
    units = problem.units or {}
    for name, values in over.items():
        ds.coords[name] = name, list(values), {"units": units[name]} if name in units else {}
    ds.attrs = _attrs(problem, over, outcomes)
    ds["failure"] = tuple(over), _table(over, [outcome.failure for outcome in outcomes])
    shortfalls = [outcome.attrs.get("accuracy_warning", "") for outcome in outcomes]
    if any(shortfalls):
        ds["accuracy_warning"] = tuple(over), _table(over, shortfalls)
        ds.attrs["accuracy_warning"] = "Some members fell short:" + quote(over, shortfalls)
    return ds


def _fitting(over: Over, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """A result that cannot be joined to the first is that member's failure alone."""
    first = next((o.result for o in outcomes if o.result is not None), xr.Dataset())

    def checked(outcome: Outcome) -> Outcome:
        result = outcome.result
        if result is None:
            return outcome
        if taken := {*over, *NOTES} & {*result.variables, *result.dims}:
            reason = f"The result has the name `{taken.pop()}`, which the sweep needs. Rename it."
        elif _layout(result) != _layout(first):
            reason = f"reduce gave {_layout(result)}, but {_layout(first)} for an earlier member."
        else:
            return outcome
        return dataclasses.replace(outcome, result=None, failure=reason, bad_input=True)

    return [checked(outcome) for outcome in outcomes]


def _layout(result: xr.Dataset) -> dict[Hashable, list[Hashable]]:
    """Dimensions with coordinates can be aligned. The others must agree in size."""
    return {
        name: [dim if dim in result.indexes else (dim, size) for dim, size in array.sizes.items()]
        for name, array in result.variables.items()
    }


def _stacked(over: Over, results: Mapping[int, xr.Dataset]) -> xr.Dataset:
    first, variables = next(iter(results.values()), xr.Dataset()), {}
    for name, variable in first.variables.items():
        parts = {number: result.variables[name] for number, result in results.items()}
        shared = name in first.coords and all(np.array_equal(p, variable) for p in parts.values())
        variables[name] = variable if shared else _stack(over, parts)
    return xr.Dataset(variables).set_coords(list(first.coords))


def _stack(over: Over, parts: Mapping[int, xr.Variable]) -> xr.Variable:
    first, shape = next(iter(parts.values())), tuple(map(len, over.values()))
    dtype = np.result_type(*{part.dtype for part in parts.values()})
    blank = "" if dtype.kind in "UO" else np.nan
    dtype = dtype if dtype.kind in "UO" else np.result_type(dtype, float)
    values = np.full((math.prod(shape), *first.shape), blank, dtype)
    for number, part in parts.items():
        values[number] = part.values
    attrs = _common([part.attrs for part in parts.values()])
    if all("error_estimate" in part.attrs for part in parts.values()):
        attrs["error_estimate"] = np.max([p.attrs["error_estimate"] for p in parts.values()])
    return xr.Variable((*over, *first.dims), values.reshape(*shape, *first.shape), attrs)


def _attrs(problem: Problem, over: Over, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    solved = [outcome for outcome in outcomes if outcome.attrs]
    attrs = _common([outcome.attrs for outcome in solved])
    if solved and "problem" not in attrs:  # the members' forward processes differ
        attrs["problem"] = json.dumps(json.loads(solved[0].attrs["problem"]) | {"process": None})
    estimates = {
        name: _table(over, [_finite(o.estimates.get(name, np.nan)) for o in outcomes]).tolist()
        for name in (solved[0].estimates if solved else ())
    }
    params = problem.to_bsde()._equation.names.params
    return attrs | {
        "equation": str(problem).rpartition("\n")[0],  # the last line has the parameters
        "params": json.dumps({name: params[name] for name in params if name not in over}),
        "swept": json.dumps(list(over)),
        "error_estimates": json.dumps(estimates),
    }


def _common(attrs: Sequence[Mapping[Any, Any]]) -> dict[str, Any]:
    return {
        key: value
        for key, value in (attrs[0].items() if attrs else ())
        if all(key in other and np.array_equal(value, other[key]) for other in attrs)
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no NaN


def _table(over: Over, entries: Sequence[Any]) -> Any:
    return np.array(entries).reshape(tuple(map(len, over.values())))
