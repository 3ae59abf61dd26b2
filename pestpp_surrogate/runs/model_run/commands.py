"""Turns the model's commands into programs and arguments. As in pestpp-ies, there is no shell."""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from ...errors import SurrogateError
from ...text import locate, path_within

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")
_QUOTED = re.compile(r"""(["'])(.*?)\1""")
_OPERATOR = re.compile(r"&&|\|\|?|>>?|<|;(?=\s|$)|(?<=\s)&(?=\s)")
_HAS_OWN_SHELL = re.compile(r"""(?i)["']?(\S*[/\\])?(cmd|powershell|pwsh)(\.exe)?["']?\s""")
_BATCH_FILE = re.compile(r"""(?i)["']?(\S+|[a-z]:[/\\][^:<>|]*)\.(bat|cmd)["']?(\s|$)""")
BATCH_SUFFIXES = (".bat", ".cmd")
_WINDOWS_PROGRAMS = (".com", ".exe", *BATCH_SUFFIXES)


def command_line(command: str, *folders: Path) -> list[str]:
    """The command's words, with its program found in one of `folders` or on PATH.

    The first folder is where it will run, and the last is the user's own.
    """
    splits = _splits(command)
    for program, arguments in splits:
        if start := _program_words(_moved(program, folders[0], folders[-1]), folders):
            if sys.platform != "win32":
                arguments = [argument.replace("\\", "/") for argument in arguments]
            return [*start, *(_moved(word, folders[0], folders[-1]) for word in arguments)]
    raise SurrogateError(
        f"model command '{command}': no program '{splits[0][0]}' that may be run is in the model's "
        "folder or on PATH. Install it, add its folder to PATH, or make it executable."
    )


def _splits(command: str) -> list[tuple[str, list[str]]]:
    """The ways to divide a command into its program and its arguments, the likeliest first.

    As in pestpp-ies, quotes vanish; unlike there, they hold a name with blanks together. As on
    Windows, a path with blanks needs none.
    """
    found = list(_WORD.finditer(command))
    words = [_QUOTED.sub(r"\2", word[0]) for word in found]
    splits = [(words[0], words[1:])]
    splits += [(command[: word.end()].strip(), words[at + 1 :]) for at, word in enumerate(found)]
    if len(words) == 1 and len(parts := words[0].split()) > 1:
        splits += _splits(" ".join(parts))
    return splits


def _program_words(program: str, folders: tuple[Path, ...]) -> list[str]:
    """The words that start it; none if it is not found."""
    for name in dict.fromkeys([program, re.sub(r"(?i)\.exe$", "", program)]):
        candidates = []
        with suppress(OSError):  # A long command is no valid file name.
            candidates = [str(locate(folder, name)) for folder in folders]
        if not set(name) & set("/\\"):
            candidates.insert(len(candidates) if sys.platform == "win32" else 0, name)
        for candidate in candidates:
            if found := _executable(candidate):
                return [*_interpreter(found), os.path.abspath(found)]
    return [sys.executable] * (program.lower() in ("python", "python3", "python.exe"))


def missing_programs(commands: list[str], *folders: Path) -> list[str]:
    """A message for each command that `command_line` would refuse."""
    faults = []
    for place, command in enumerate(commands):
        # An earlier command may build the program that a later one names by its path.
        if not (place and command.startswith(("./", ".\\"))):
            try:
                command_line(command, *folders)
            except SurrogateError as error:
                faults.append(str(error))
    return faults


def shell_syntax(command: str, model_files: list[str]) -> tuple[str, bool] | None:
    """What is wrong with a command that was written for a shell, and whether it is fatal.

    Sending the screen to a log file is not: the program merely gets two more arguments.
    """
    bare = _QUOTED.sub(lambda quoted: re.sub(r"[&|<>;]", "_", quoted[2]), command)
    operators = list(dict.fromkeys(_OPERATOR.findall(bare)))
    is_batch = sys.platform == "win32" and _BATCH_FILE.match(command)
    if not operators or is_batch or _HAS_OWN_SHELL.match(command):
        return None
    targets = {Path(name.replace("\\", "/").lower()) for name in re.findall(r">\s*([^\s>]+)", bare)}
    is_fatal = not set(operators) <= {">", ">>"} or any(
        Path(name.lower()) in targets for name in model_files
    )
    return (
        f"model command '{command}' holds {' and '.join(map(repr, operators))}, which only a shell "
        "understands. As in pestpp-ies there is none, so the program gets it as an argument. Put "
        "the line in a script (.bat or .sh), and make that the command.",
        is_fatal,
    )


def _moved(word: str, copy: Path, original: Path) -> str:
    """A path that leads, from the copy, to what the user meant."""
    if option := re.fullmatch(r"([-\w]+=)(.+)", word):
        return option[1] + _moved(option[2], copy, original)
    if os.path.isabs(word) and (below := path_within(Path(word), original)):
        inside = copy / below
        # What the copy leaves out is still found in the user's folder.
        return str(inside) if os.path.exists(inside) or not os.path.exists(word) else word
    if word[:2] == ".." and not os.path.exists(copy / word) and os.path.exists(original / word):
        return os.path.realpath(original / word)
    return word


def _interpreter(program: str) -> list[str]:
    """Like `execvp`, gives a text file with no #! line to the shell."""
    with suppress(OSError), open(program, "rb") as stream:
        start = stream.read(128)
        if sys.platform != "win32" and not start.startswith(b"#!") and b"\0" not in start:
            return ["/bin/sh"]
    return []


def _executable(name: str) -> str | None:
    if sys.platform == "win32" and Path(name).name != name:
        # `which` would look in the current folder first, and find the user's own copy.
        return next(filter(os.path.isfile, windows_names(name)), None)
    return shutil.which(name)


def windows_names(name: str) -> list[str]:
    """The files that may be meant by a program's name, in the order of PATHEXT."""
    stated = (ending.strip() for ending in os.environ.get("PATHEXT", "").lower().split(";"))
    endings = list(dict.fromkeys(filter(None, [*stated, *_WINDOWS_PROGRAMS])))
    return [name] * (Path(name).suffix.lower() in endings) + [name + end for end in endings]
