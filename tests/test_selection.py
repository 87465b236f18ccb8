import random
import subprocess

import pytest

from quickcast_app.errors import InputError
from quickcast_app.messages import Selection
from quickcast_app.selection import Selector

NAMES = ["a", "b", "a.log", "x y", "é", "new\nline", "#c", "!d"]
PARTS = ["a", "b", "*", "**", "*.log", "?", "[ab]", "[!a]", "x y", "é", "new*", "\\#c", "\\!d", "a*"]


def selected(selection, entries):
    selector, kept = Selector(selection), {""}
    for path, is_folder in sorted(entries.items()):
        if path.rpartition("/")[0] in kept and not selector.leaves_out(path.encode(), is_folder):
            kept.add(path)
    return {path for path in kept if path and not entries[path]}


def test_patterns_mean_what_they_mean_to_git(tmp_path):
    pick, entries = random.Random(0), {}
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    for _ in range(150):
        folder = pick.choice(["", *(path + "/" for path, is_folder in entries.items() if is_folder)])
        if (path := folder + pick.choice(NAMES)) not in entries and path.count("/") < 4:
            entries[path] = pick.random() < 0.4
            (tmp_path / path).mkdir() if entries[path] else (tmp_path / path).touch()
    for _ in range(300):
        patterns = [
            pick.choice(["", "", "!", "/", "!/"])
            + "/".join(pick.choices(PARTS, k=pick.choice([1, 1, 2, 3])))
            + pick.choice(["", "", "/", " "])
            for _ in range(pick.randint(1, 4))
        ]
        (tmp_path / ".git/patterns").write_text("\n".join(patterns))
        listing = ["git", "ls-files", "-oz", "--exclude-from=.git/patterns"]
        expected = subprocess.run(listing, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
        # To git, a character outside ASCII is several.
        differing = selected(Selection(tuple(patterns)), entries) ^ set(expected.split("\0")[:-1])
        assert not [path for path in differing if "é" not in path], patterns


def test_a_list_of_files_takes_each_with_all_that_it_holds():
    entries = {
        "a": True,
        "a/1": False,
        "a/2": False,
        "b": True,
        "b/c": True,
        "b/c/3": False,
        "b/4": False,
        "*": False,
    }
    assert selected(Selection(files=(b"./a/1", b"b/", b"b/c/3")), entries) == {"a/1", "b/c/3", "b/4"}
    assert selected(Selection(files=(b"*",)), entries) == {"*"}
    assert selected(Selection(("4",), (b".", b"a/1")), entries) == {"a/1", "a/2", "b/c/3", "*"}
    assert selected(Selection(files=()), entries) == set()


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        (Selection(("a",) * 1001), "at most 1,000 patterns"),
        (Selection(("*a" * 9,)), "8 wildcards"),
        (Selection(("[z-a]",)), "not a gitignore pattern"),
        (Selection(("ends in\\",)), "not a gitignore pattern"),
        *((Selection(files=(path,)), "not a path inside") for path in (b"/etc", b"a/../..", b"", b"\0")),
    ],
)
def test_bad_rules_are_named(selection, cause):
    with pytest.raises(InputError, match=cause):
        Selector(selection)
