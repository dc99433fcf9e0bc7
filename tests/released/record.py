"""Print every name of the codedtrack that is installed, as `names-COMMIT.txt` holds them.

Only f1ddf6a and 0cba988 promised all of their names. Later releases promise the API that the manual lists.

A line is a name and, if it can be called, its parameters; "=" marks those with a default.
"""

import ast
import importlib
import inspect
from pathlib import Path

import codedtrack


def parameters(value):
    if getattr(value, "_is_protocol", False):  # It cannot be called.
        return []
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}
    return [marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty) for p in found]


def _defined(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield node


def lines():
    root = Path(codedtrack.__file__).parent
    folders = (root, root / "common", root / "services")
    for path in sorted({path for folder in folders for path in folder.rglob("*.py")}):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        if name.endswith("__main__"):
            continue
        module = importlib.import_module(name)
        yield name
        body = ast.parse(path.read_text()).body
        for node in _defined(body):
            value = getattr(module, node.name)
            yield " ".join([f"{name}:{node.name}", *parameters(value)])
            for member in _defined(node.body if isinstance(node, ast.ClassDef) else []):
                yield " ".join(
                    [f"{name}:{node.name}.{member.name}", *parameters(getattr(value, member.name))]
                )
        stored = (n for node in body if isinstance(node, ast.Assign | ast.AnnAssign) for n in ast.walk(node))
        constants = {n.id for n in stored if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for constant in sorted(constants | set(getattr(module, "__all__", ()))):
            if not constant.startswith("_") and constant != "log" and hasattr(module, constant):
                yield f"{name}:{constant}"


if __name__ == "__main__":
    print(*dict.fromkeys(lines()), sep="\n")
