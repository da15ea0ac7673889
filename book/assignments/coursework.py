"""Data and checking helpers. Keep this file beside your notebook, and leave it unchanged."""

import copy
import functools
import hashlib
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

import hji_core as hji
import hji_support

#: Figures that the hidden checks measured, which become extra columns beside the marks.
measured: dict[str, float] = {}


class Problem(NamedTuple):
    """Related graphs and their signals. Every array covers all the nodes, hidden or not."""

    graphs: hji.Array
    exact: hji.Array
    sampled: hji.Array
    hidden: list[int]

    def observed(self, matrices: hji.Array) -> hji.Array:
        """Drop the rows and columns of the hidden nodes."""
        return hji.observed_block(matrices, self.hidden)


def clean_id(student_id: object) -> str:
    """Return an ID in lower case without outer spaces, or "" if it is not filled in."""
    return str(student_id).strip().lower() if isinstance(student_id, str | int) else ""


def generator(label: object) -> np.random.Generator:
    """Return the random numbers that belong to `label`: a student's ID, or any other text."""
    if not clean_id(label):
        raise ValueError('Fill in STUDENT_ID = "your ID" at the top, and run that cell.')
    return np.random.default_rng(list(hashlib.sha256(clean_id(label).encode()).digest()))


def draw(
    label: object, *, n_nodes: int = 10, n_graphs: int = 1, n_hidden: int = 0, n_samples: int = 1000
) -> Problem:
    """Draw the problem that belongs to `label`.

    Each graph has its own filter of three taps, and its exact covariance has trace N.
    Changing `n_samples` leaves the graphs and the filters as they are.
    """
    rng = generator(label)
    base = hji.erdos_renyi(n_nodes, 0.3, seed=rng)
    graphs = hji.related_graphs(base, n_graphs, rewirings=1, seed=rng)
    exact = hji.polynomial_covariance(graphs, seed=rng)
    exact *= n_nodes / np.trace(exact, axis1=1, axis2=2)[:, None, None]
    hidden = hji.choose_hidden(graphs, n_hidden, seed=rng).tolist()
    return Problem(graphs, exact, hji.sample_covariance(exact, n_samples, seed=rng), hidden)


def draw_challenge(label: str) -> Problem:
    """Draw three related graphs and an unrelated one, in any order, with few samples of each."""
    family = draw(label, n_graphs=3, n_hidden=1, n_samples=500)
    stranger = draw(f"{label} stranger", n_samples=500)
    rng = generator(f"{label} order")
    order = rng.permutation(4)
    units = 10 ** rng.uniform(-2, 2, (4, 1, 1))
    return Problem(
        np.concatenate([family.graphs, stranger.graphs])[order],
        np.concatenate([family.exact, stranger.exact])[order] * units,
        np.concatenate([family.sampled, stranger.sampled])[order] * units,
        family.hidden,
    )


class Survey(NamedTuple):
    """Zero-mean signals that are stationary on a known graph, as samples by nodes."""

    laplacian: hji.Array
    exact: hji.Array
    past: hji.Array
    future: hji.Array


def draw_survey(label: object, n_past: int = 8) -> Survey:
    """Draw the 20 sensors that belong to `label`. `n_past` changes only the rows of the past."""
    rng = generator(label)
    A = hji.erdos_renyi(20, 0.2, seed=rng)
    laplacian = np.diag(A.sum(axis=1)) - A
    root = 3 * np.linalg.inv(np.eye(20) + rng.uniform(0.5, 1) * laplacian)
    future = rng.standard_normal((500, 20)) @ root
    return Survey(laplacian, root @ root, rng.standard_normal((n_past, 20)) @ root, future)


def _refuse(*args: object, **kwargs: object) -> NoReturn:
    raise RuntimeError(
        "This function must be your own work: it may not call hji_core or hji_support."
    )


def _members(module: ModuleType) -> Iterator[Any]:
    """Yield the members of `module` and of its classes, without their decorators."""
    for member in vars(module).values():
        inner = vars(member).values() if inspect.isclass(member) else [member]
        yield from map(inspect.unwrap, filter(callable, inner))


@functools.cache
def _library_functions() -> set[FunctionType]:
    """Return the library's functions and methods, in modules that it imports lazily too."""
    found = pkgutil.walk_packages(hji_support.__path__, "hji_support.")
    modules = [hji, *(importlib.import_module(module.name) for module in found)]
    return {
        member
        for module in modules
        for member in _members(module)
        if inspect.isfunction(member) and member.__module__ == module.__name__
        # Python lets neither a closure nor a generator take the body of a plain function.
        if not member.__closure__ and not inspect.isgeneratorfunction(member)
    }


def call(function: Callable[..., Any], *args: object) -> Any:
    """Call a student's function on copies of `args`, with the library switched off.

    The functions of `hji_core` and `hji_support` have their bodies swapped, not their
    names, so the switch reaches aliases, from-imports and partial applications alike.
    """
    if not callable(function):
        raise NameError("The function is not defined: keep its name, and run its cell.")
    copies = copy.deepcopy(args)
    bodies = {member: member.__code__ for member in _library_functions()}
    try:
        for member in bodies:
            member.__code__ = _refuse.__code__
        result = function(*copies)
    finally:
        for member, body in bodies.items():
            member.__code__ = body
    if result is None or result is ...:
        raise ValueError("The function returned nothing: replace the ... and end with return.")
    return result


def expect(found: Any, wanted: Any, hint: str, tolerance: float = 1e-6) -> None:
    """Fail with `hint` unless `found` is `wanted`, to a share of the largest entry wanted."""
    if found is None or found is ...:
        raise AssertionError("There is no answer yet: replace the ... and run the cell.")
    if np.shape(found) != np.shape(wanted):
        raise AssertionError(f"Expected shape {np.shape(wanted)}, not {np.shape(found)}. {hint}")
    found, wanted = np.asarray(found, dtype=float), np.asarray(wanted, dtype=float)
    if not np.all(abs(found - wanted) <= tolerance * (abs(wanted).max() or 1)):
        raise AssertionError(hint)


def challenge_error(method: Callable[[hji.Array], hji.Array], label: str, n_cases: int) -> float:
    """Return the mean error of `method` on the challenge problems that belong to `label`."""
    errors = []
    for case in range(n_cases):
        problem = draw_challenge(f"{label} {case}")
        estimate = np.asarray(call(method, problem.observed(problem.sampled)), dtype=float)
        if estimate.shape != (4, 9, 9) or not np.isfinite(estimate).all():
            raise ValueError("Return finite numbers in an array of shape (4, 9, 9).")
        errors.append(hji.graph_error(problem.observed(problem.graphs), estimate))
    return float(np.mean(errors))
