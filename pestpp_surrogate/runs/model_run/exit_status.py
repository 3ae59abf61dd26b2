"""Says in words what the exit status of a model means."""

import signal
import sys
from contextlib import suppress

_CRASH = "it crashed"
_NO_MEMORY = "it ran out of memory"
_BAD_DLL = "a DLL that it needs"
_WINDOWS = {
    0xC0000005: f"{_CRASH} on an access violation",
    0xC0000006: "its program could not be read, as when a network drive is lost",
    0xC0000017: _NO_MEMORY,
    0xC000001D: "it was built for a newer processor",
    0xC0000022: "it was denied access, perhaps by a virus scanner",
    0xC000007B: f"it and {_BAD_DLL} are not both 64-bit or both 32-bit",
    0xC000008C: f"{_CRASH} on an index beyond an array's bounds",
    0xC000008E: f"{_CRASH} on a floating-point division by zero",
    0xC0000090: f"{_CRASH} on an invalid floating-point operation",
    0xC0000091: f"{_CRASH} on a floating-point overflow",
    0xC0000094: f"{_CRASH} on an integer division by zero",
    0xC00000FD: f"{_CRASH} on a stack overflow",
    0xC000012D: _NO_MEMORY,
    0xC0000135: f"{_BAD_DLL} was not found; put that beside the program, or on PATH",
    0xC0000139: f"{_BAD_DLL} is of the wrong version",
    0xC000013A: "it was ended by Ctrl-C, or with its console",
    0xC0000142: f"{_BAD_DLL} could not start, as when too many programs run at once",
    0xC00002B4: f"{_CRASH} on a floating-point error",
    0xC00002B5: f"{_CRASH} on a floating-point error",
    0xC0000374: f"{_CRASH} on a corrupted heap",
    0xC0000409: "it aborted",
    0xE0434352: f"{_CRASH} on a .NET exception",
    0xE06D7363: f"{_CRASH} on a C++ exception",
    9009: "cmd did not find a program that it calls",
}
_SHELL = {
    126: "a program that it calls may not be run",
    127: "a program that it calls, or a library of one, was not found",
}
_SIGNALS = {
    "SIGABRT": "it aborted",
    "SIGBUS": f"{_CRASH} on a bus error",
    "SIGFPE": f"{_CRASH} on an arithmetic error",
    "SIGILL": "it was built for a newer processor",
    "SIGKILL": "it was killed, often for lack of memory",
    "SIGSEGV": f"{_CRASH} on a segmentation fault",
    "SIGTERM": "it was told to end, as by a batch system",
    "SIGXCPU": "it passed its limit of processor time",
}


def exit_status_text(status: int, system: str = sys.platform) -> str:
    """Such as "exit status 0xC00000FD (it crashed on a stack overflow)"."""
    if system == "win32":
        code = status % 2**32
        shown, meaning = f"0x{code:08X}" if code >= 2**31 else code, _WINDOWS.get(code)
    else:
        shown, meaning = status, _SHELL.get(status)
        # A shell reports the signal that ended its program as 128 more.
        with suppress(ValueError):
            name = signal.Signals(-status if status < 0 else status - 128).name
            meaning = _SIGNALS.get(name, f"it was ended by {name}" if status < 0 else None)
    return f"exit status {shown}" + (f" ({meaning})" if meaning else "")
