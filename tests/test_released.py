"""Programs that were written against a release keep working."""

import ast
import hashlib
import runpy

import pytest
from support import ROOT, launch

TESTS = ROOT / "tests"
RELEASED = TESTS / "released"


@pytest.mark.parametrize("program", ["python_api.py", "command_line.py"])
def test_a_frozen_program_runs(program, tmp_path):
    done = launch(1, RELEASED / program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]


def released(kind):
    """The entries of one kind in the list of all that the release offered."""
    lines = [line.split() for line in (RELEASED / "names.txt").read_text().splitlines()]
    entries = [tuple(words[1:]) for words in lines if words[0] == kind]
    assert entries
    return entries


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def last_name(dotted):
    return dotted.rpartition(".")[2]


def dotted_keys(section, prefix=""):
    for key, value in section.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")


def test_the_frozen_program_uses_every_python_name():
    tree = ast.parse((RELEASED / "python_api.py").read_text())
    attributes = {node.attr for node in nodes(tree, ast.Attribute)}
    assert {entry[-1] for entry in released("name") + released("attribute")} <= attributes
    calls = nodes(tree, ast.Call)
    keywords = {(last_name(ast.unparse(call.func)), word.arg) for call in calls for word in call.keywords}
    assert {(last_name(function), name) for function, name in released("argument")} <= keywords


def test_the_frozen_program_uses_every_flag_and_key():
    path = RELEASED / "command_line.py"
    functions = nodes(ast.parse(path.read_text()), ast.FunctionDef)  # One is named after each command.
    flags = {(function.name, node.value) for function in functions for node in nodes(function, ast.Constant)}
    assert set(released("flag")) <= flags
    keys = {key for config in runpy.run_path(path)["CONFIGS"].values() for key in dotted_keys(config)}
    assert {key for (key,) in released("key")} <= keys


def test_frozen_files_are_unchanged():
    """A new release adds its files to the list. No line of the list may change."""
    listed = {
        name: digest for digest, name in map(str.split, (TESTS / "frozen.sha256").read_text().splitlines())
    }
    files = [path for folder in ("released", "stored") for path in (TESTS / folder).rglob("*")]
    found = {
        path.relative_to(TESTS).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files
        if path.is_file() and path.suffix != ".pyc"
    }
    assert found == listed
