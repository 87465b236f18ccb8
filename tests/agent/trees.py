"""Random trees, and random edits to them."""

import os
import shutil

NAMES = ["a", "a.log", "a-b", "b", "C", "é", "x y"]


def content(pick):
    blocks = [
        pick.choice([bytes(5000), b"repeated " * 900, pick.randbytes(pick.choice([1, 700, 90_000]))])
        for _ in range(4)
    ]
    return b"".join(blocks[: pick.choice([0, 1, 1, 4])])


def entries(top):
    return sorted(
        path
        for folder, folders, files in os.walk(top)
        for path in (top / folder / it for it in folders + files)
    )


def remove(path):
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def edit(pick, top):
    found = entries(top)
    folders = [top, *(path for path in found if path.is_dir() and not path.is_symlink())]
    files = [path for path in found if path.is_file() and not path.is_symlink()]
    new, file = pick.choice(folders) / pick.choice(NAMES), pick.choice(files) if files else None
    how = pick.choice(
        ["file"] * 3 + ["folder", "link", "hole", "remove", "move", "hard link", "copy", "splice", "stamp"]
    )
    if file and how == "splice":
        data = file.read_bytes()
        at = pick.randint(0, len(data))
        file.write_bytes(data[:at] + pick.randbytes(pick.randint(0, 9)) + data[at + pick.randint(0, 9) :])
    elif file and how == "stamp":
        os.utime(file, ns=(0, pick.randrange(10**18))) if pick.random() < 0.5 else file.chmod(
            pick.choice([0o600, 0o755])
        )
    elif found and how == "remove":
        remove(pick.choice(found))
    elif file and how in ("move", "hard link", "copy"):
        old = pick.choice(found) if how == "move" else file
        if not old.is_relative_to(new) and not new.is_relative_to(old):
            remove(new)
            {"move": os.rename, "hard link": os.link, "copy": shutil.copy2}[how](old, new)
    else:
        remove(new)
        if how == "folder":
            new.mkdir()
        elif how == "link":
            new.symlink_to(pick.choice([*NAMES, ".."]))
        else:
            with new.open("wb") as made:
                made.seek(300_000 if how == "hole" else 0)
                made.write(content(pick))
