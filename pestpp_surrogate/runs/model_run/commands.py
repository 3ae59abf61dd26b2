"""Turns the model's commands into programs and arguments. As in pestpp-ies, there is no shell."""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from ...errors import SurrogateError
from ...text import locate

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")
_QUOTED = re.compile(r"""(["'])(.*?)\1""")
_OPERATOR = re.compile(r"&&|\|\|?|>>?|<|;(?=\s|$)|(?<=\s)&(?=\s)")
_HAS_OWN_SHELL = re.compile(r"""(?i)["']?(\S*[/\\])?(cmd|powershell|pwsh)(\.exe)?["']?\s""")
BATCH_SUFFIXES = (".bat", ".cmd")


def command_line(command: str, *folders: Path) -> list[str]:
    """The command's words, with its program found in one of `folders` or on PATH.

    The first folder is where it will run, and the last is the user's own.
    """
    # As in pestpp-ies, quotes vanish; unlike there, they hold a name with blanks together.
    program, *arguments = (_QUOTED.sub(r"\2", word) for word in _WORD.findall(command))
    if " " in program and not arguments and not locate(folders[-1], program).exists():
        program, *arguments = program.split()
    if sys.platform != "win32":
        arguments = [argument.replace("\\", "/") for argument in arguments]
    program, *arguments = (_moved(word, folders[0], folders[-1]) for word in (program, *arguments))
    for name in dict.fromkeys([program, program.removesuffix(".exe")]):
        candidates = [str(locate(folder, name)) for folder in folders]
        if not set(name) & set("/\\"):
            candidates.insert(len(candidates) if sys.platform == "win32" else 0, name)
        for candidate in candidates:
            if found := _executable(candidate):
                return [*_interpreter(found), os.path.abspath(found), *arguments]
    if program.lower() in ("python", "python3", "python.exe"):
        return [sys.executable, *arguments]
    raise SurrogateError(
        f"model command '{command}': no program '{program}' that may be run is in the model's "
        "folder or on PATH. Install it, add its folder to PATH, or make it executable."
    )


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
    is_batch = sys.platform == "win32" and bare.split()[0].lower().endswith(BATCH_SUFFIXES)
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
    if os.path.isabs(word) and Path(word).is_relative_to(original):
        inside = copy / Path(word).relative_to(original)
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
        endings = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").split(";")
        forms = [name] * (Path(name).suffix.upper() in endings) + [name + end for end in endings]
        return next(filter(os.path.isfile, forms), None)
    return shutil.which(name)
