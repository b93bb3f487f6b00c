"""Reading and writing config files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.io.text import decode, normalise, read_unpacked
from hpcdual.system.settings import validate

MAX_BYTES = 2**18
MAX_DEPTH = 16
MAX_NODES = 20_000


class _Loader(yaml.SafeLoader):
    """YAML without its surprises: no octal or base 60, no dates, and only true and false are truth values."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"nested more than {MAX_DEPTH} levels deep")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def fetch_flow_collection_start(self, token: Any) -> None:
        if self.flow_level > MAX_DEPTH:
            raise InputError(f"nested more than {MAX_DEPTH} levels deep")
        super().fetch_flow_collection_start(token)


def _scalar(loader: _Loader, node: yaml.ScalarNode) -> Any:
    text = node.value.lower()
    if text in ("true", "false"):
        return text == "true"
    for kind in (int, float):
        try:
            return kind(text.replace(".inf", "inf").replace(".nan", "nan"))
        except ValueError:
            pass
    return node.value


for _tag in ("bool", "int", "float", "timestamp", "value"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _scalar)


def _check_nodes(root: yaml.Node) -> None:
    """Count nodes with aliases expanded, before anything is built from them."""
    pending, count = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        count += 1
        if count > MAX_NODES or depth > MAX_DEPTH:
            raise InputError(
                f"expands to more than {MAX_NODES:,} items or {MAX_DEPTH} levels; remove the aliases"
            )
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    problem = (
                        f"the key {key.value!r} is given twice"
                        if isinstance(key, yaml.ScalarNode)
                        else "bad key"
                    )
                    raise InputError(f"line {key.start_mark.line + 1}: {problem}")
                seen.add(key.value)
                pending.append((value, depth + 1))
        elif isinstance(node, yaml.SequenceNode):
            pending += [(item, depth + 1) for item in node.value]


def parse_yaml(text: str, source: str) -> Any:
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check_nodes(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        tabs = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{source}: {line}not valid YAML: {error.problem}{tabs}") from None
    except (yaml.YAMLError, InputError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: {error}") from None


def _assign(settings: dict[str, Any], assignment: str) -> None:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
    *sections, last = key.strip().split(".")
    for name in sections:
        inner = settings.get(name)
        is_method = isinstance(inner, str) and name in ("operator", "preconditioner", "solver")
        settings[name] = dict(inner) if isinstance(inner, dict) else {"method": inner} if is_method else {}
        settings = settings[name]
    settings[last] = parse_yaml(text, f"--set {key}")


def load_config(path: Path, assignments: Sequence[str] = (), output: Path | None = None) -> Config:
    """Paths in the file and in `assignments` are relative to the file; `output` is the caller's."""
    content = normalise(path, read_unpacked(path, MAX_BYTES))
    text = "\n".join(map(decode, content.split(b"\n")))  # A stray byte in a comment spoils no name.
    lines = (line.rstrip() for line in text.replace("\u00a0", " ").split("\n"))
    settings = parse_yaml("\n".join(lines), str(path))
    if not isinstance(settings, dict):
        raise InputError(f"{path}: a config holds keys and values, at least 'data'")
    for assignment in assignments:
        _assign(settings, assignment)
    settings["output"] = output.absolute() if output else settings.get("output") or Path("results", path.stem)
    try:
        config = validate(Config, settings, context=path.parent)
        config.evaluate.check_task(config.task)
        return config
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def dump_config(config: Config) -> str:
    """For a file in the output folder, with paths relative to it."""

    def portable(value: Any) -> Any:
        if isinstance(value, Path):
            return os.path.relpath(value.resolve(), config.output.resolve())
        if isinstance(value, dict):
            return {key: portable(item) for key, item in value.items()}
        return [portable(item) for item in value] if isinstance(value, list | tuple) else value

    settings = portable(config.model_dump(exclude_none=True))
    first = {
        key: settings[key] for key in ("task", "data", "kernel", "regularization", "trend") if key in settings
    }
    return yaml.safe_dump(first | settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
