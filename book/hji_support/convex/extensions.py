"""What a user adds to the program: checking a penalty and constraints, and explaining a failure."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from hji_support.utils.validation import require

Extension = Callable[[list[Any], list[Any]], Any]  # A function of S and P, as cvxpy expressions.

DCP = "Write it with cvxpy's atoms, by the rules of disciplined convex programming."


class Extensions(NamedTuple):
    """The `penalty` and `constraints` of `solve`."""

    penalty: Extension | None
    constraints: Extension | None

    @property
    def given(self) -> dict[str, Extension]:
        """Those that the user passed, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def check(self, solver: str) -> None:
        """Refuse what is no function, or what this solver would have to ignore."""
        for name, function in self.given.items():
            require(callable(function), f"Make {name} a function of (S, P), not {function!r}.")
            require(solver == "cvxpy", f'{name}= needs solver="cvxpy": ADMM cannot take it.')

    def term(self, S: list[Any], P: list[Any]) -> Any:
        """Return the penalty as one convex number."""
        import cvxpy as cp

        term = 0 if self.penalty is None else self.penalty(list(S), list(P))
        term = cp.Constant(term) if isinstance(term, int | float) else term
        require(
            isinstance(term, cp.Expression) and term.is_scalar(),
            f"penalty must return one scalar cvxpy expression, not {term!r}. Sum its parts.",
        )
        require(term.is_convex(), f"The penalty is not convex, as far as cvxpy can tell. {DCP}")
        return cp.sum(term)

    def rules(self, S: list[Any], P: list[Any]) -> list[Any]:
        """Return the constraints as a list, each of them convex."""
        import cvxpy as cp

        found = [] if self.constraints is None else self.constraints(list(S), list(P))
        rules = list(found) if isinstance(found, Iterable) else [found]
        for place, rule in enumerate(rules):
            require(
                isinstance(rule, cp.Constraint),
                f"constraints must return a list of cvxpy constraints, and it gave {rule!r}.",
            )
            require(rule.is_dcp(), f"Constraint {place}, counting from 0, is not convex. {DCP}")
        return rules

    def failure(self, status: str) -> Exception:
        """Return the error for a round that ended with no answer. Our own program has one."""
        if self.given and status.startswith("infeasible"):
            return ValueError(
                "The constraints cannot be met: the program is infeasible. Loosen them. Each S is "
                "also symmetric and ≥ 0, is 0 on its diagonal and where alpha is infinite, has the "
                "degrees that scale= sets, and lies where any penalty is defined."
            )
        if self.penalty is not None and status.startswith("unbounded"):
            return ValueError(
                "The penalty falls without limit, so the program is unbounded. Give it less "
                "weight, or bound the edges with constraints=."
            )
        remedy = "scale what you added to the other terms" if self.given else "use solver='admm'"
        return RuntimeError(
            f"cvxpy ended {status}: lower mu, forbid an edge by np.inf in alpha and not by a huge "
            f"price, or {remedy}."
        )
