"""Find the statements of a chapter that define each experiment's trial.

This is a backward slice. The reader's copy runs it to see what the book's own trial is.
"""

import ast
import copy
import dis
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import NamedTuple

from experiment import globals_read

#: Statements that leave nothing of what their names meant before.
DEFINITIONS = (ast.Assign, ast.AnnAssign, ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


class Statement(NamedTuple):
    """A statement at the top level of a cell, and the names that it touches."""

    source: str
    reads: set[str]
    reads_when_called: set[str]  # By the functions that it defines.
    writes: set[str]
    defines: set[str]


class Sweep(NamedTuple):
    """The arguments of a call to `stored_sweep` that tell which experiment it is."""

    trial: ast.expr
    path: str


def as_sweep(node: ast.AST) -> Sweep | None:
    if not isinstance(node, ast.Call) or ast.unparse(node.func) != "hji.stored_sweep":
        return None
    given = dict(zip(["trial", "settings", "path"], node.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    if not isinstance(given["path"], ast.Constant):
        raise ValueError(f"Write out the path in {ast.unparse(node)}: the reader's copy needs it.")
    return Sweep(given["trial"], str(given["path"].value))


def sweeps_in(tree: ast.AST) -> list[Sweep]:
    return list(filter(None, map(as_sweep, ast.walk(tree))))


class ReadStoredRows(ast.NodeTransformer):
    """Put an earlier sweep's file in the place of its call, so that a recipe solves nothing."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if sweep := as_sweep(node):
            return ast.parse(f"read_csv({sweep.path!r})", mode="eval").body
        return self.generic_visit(node)


def changed_in_place(node: ast.AST) -> Iterator[str]:
    """Yield the `x` of each `x[i] = ...`, `x.a = ...` and `x.method(...)` that stands alone."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return
    target: ast.AST | None = None
    if isinstance(node, ast.Subscript | ast.Attribute) and not isinstance(node.ctx, ast.Load):
        target = node
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        target = node.value.func if isinstance(node.value.func, ast.Attribute) else None
    while isinstance(target, ast.Subscript | ast.Attribute):
        target = target.value
    if isinstance(target, ast.Name):
        yield target.id
    for child in ast.iter_child_nodes(node):
        yield from changed_in_place(child)


def analyse(node: ast.AST, modules: Iterable[str] = ()) -> Statement:
    """Describe a statement. Calling a function of one of the `modules` does not change it."""
    source = ast.unparse(node)
    code = compile(source, "chapter", "exec")
    bound = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_NAME"}
    functions = [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return Statement(
        source,
        reads=globals_read(code),
        reads_when_called=set().union(*map(globals_read, functions)),
        writes=bound | (set(changed_in_place(node)) - set(modules)),
        defines=bound if isinstance(node, DEFINITIONS) else set(),
    )


def analyse_all(nodes: list[ast.stmt]) -> list[Statement]:
    imports = [analyse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {name for statement in imports for name in statement.writes}
    return [analyse(node, modules) for node in nodes]


def needed(statements: list[Statement], names: Iterable[str], end: int) -> set[int]:
    """Return the places of the statements that give `names` the values that they have at `end`."""
    places: set[int] = set()
    waiting = {(name, end) for name in names}
    seen = set()
    while waiting:
        name, used_at = waiting.pop()
        seen.add((name, used_at))
        for place in reversed(range(used_at)):
            statement = statements[place]
            if name in statement.writes:
                places.add(place)
                waiting |= {(read, place) for read in statement.reads}
                waiting |= {(read, used_at) for read in statement.reads_when_called}
            if name in statement.defines:
                break
        waiting -= seen
    return places


def recipes(cells: Iterable[str]) -> dict[str, str]:
    """Return, for the file of each sweep in turn, a program that leaves its trial in `TRIAL`."""
    nodes = [node for cell in cells for node in ast.parse(cell).body]
    statements = analyse_all([ReadStoredRows().visit(copy.deepcopy(node)) for node in nodes])
    found = {}
    for end, node in enumerate(nodes):
        for sweep in sweeps_in(node):
            trial = analyse(sweep.trial)
            places = sorted(needed(statements, trial.reads, end))
            lines = [statements[place].source for place in places]
            found[sweep.path] = "\n".join([*lines, f"TRIAL = {trial.source}"])
    return found
