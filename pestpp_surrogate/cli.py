"""The command line: arguments and messages only."""

import logging
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from . import __version__
from .errors import InputError, Stopped, SurrogateError

_JOB_OPTIONS = [
    click.option(
        "--budget",
        type=click.IntRange(0),
        metavar="N",
        help="Most model runs, failures and stored runs included. Default: that of pestpp-ies.",
    ),
    click.option(
        "--method",
        type=click.Choice(["auto", "paper", "gaussian", "de"], case_sensitive=False),
        help="auto (the default) is our best; the others are the paper's.",
    ),
    click.option(
        "--reals",
        type=click.IntRange(2),
        metavar="N",
        help="Posterior realizations. Default: planned from the budget.",
    ),
    click.option(
        "--seed",
        type=click.IntRange(0),
        metavar="N",
        help="Default: the control file's random_seed.",
    ),
    click.option(
        "--surrogate",
        type=click.Choice(["auto", "networks", "kernel"], case_sensitive=False),
        help="Which surrogate the method auto trains. Default: auto, which chooses.",
    ),
    click.option(
        "--guide/--no-guide",
        default=None,
        help="Whether a coarse copy of a MODFLOW 6 model, or --jacobian, guides the surrogate.",
    ),
    click.option(
        "--jacobian",
        metavar="FILE",
        help="A .jco or .jcb file of PEST or pestpp-glm, for this case.",
    ),
    click.option(
        "--batch",
        type=click.IntRange(1),
        metavar="N",
        help="Plan iterations to fill N workers.",
    ),
    click.option(
        "--weights-as-stated",
        is_flag=True,
        default=None,
        help="Take the weights at their word, even if the model cannot fit the data that well.",
    ),
    click.option(
        "--supplied-only",
        is_flag=True,
        default=None,
        help="Keep to the prior's own realizations and their names, and draw no others.",
    ),
    click.option(
        "--verify",
        type=click.IntRange(0),
        metavar="N",
        help="Up to N more runs, outside the budget, of realizations that lack real output.",
    ),
    click.option(
        "--reuse",
        is_flag=False,
        flag_value=".",
        metavar="[FOLDER]",
        help="Also train on the runs in the output of pestpp-ies.",
    ),
    click.option(
        "--start-from",
        metavar="OLD.pst",
        help="Go on from the finished job of an earlier form of the model.",
    ),
]
_RUN_OPTIONS = [
    click.option(
        "--workers",
        type=click.IntRange(1),
        metavar="N",
        help="Parallel runs on this machine. Default: one per core.",
    ),
    click.option(
        "--port",
        type=click.IntRange(1, 65535),
        metavar="PORT",
        help="Be a master for PEST++ agents; the same as /h :PORT.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run the model on this Dask cluster."),
    click.option(
        "--sweep",
        metavar="COMMAND|wait",
        help="Run the model through pestpp-swp: start this command, or wait for your sweep.",
    ),
    click.option(
        "--model-changed",
        type=click.Choice(["stop", "keep", "restart"], case_sensitive=False),
        help="What to do with stored runs if model files have changed. Default: stop.",
    ),
]
_CASE = click.argument("case", metavar="CASE.pst")


def _with(options: list[Any]) -> Any:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _without_switches(args: list[str]) -> list[str]:
    """Puts our own words in place of the switches of PEST++, which come in either case."""
    # Every job resumes, so /r and /j ask for nothing more. pyEMU puts /r between /h and its port.
    words = [word for word in args if word.lower() not in ("/r", "/j")]
    switches = [word.lower() for word in words]
    if "/e" in switches or "/g" in switches:
        raise click.UsageError(
            "the external (/e) and GENIE (/g) run managers are not offered. To make the runs "
            "yourself, use --sweep wait; for agents, use /h :PORT."
        )
    if "/h" not in switches:
        return words
    at = switches.index("/h")
    address = re.fullmatch(r"\[?(.*?)\]?:(\d+)", "".join(words[at + 1 : at + 2]))
    if address is None:
        raise click.UsageError("/h needs :PORT to start a master, or HOST:PORT to start an agent.")
    others, (host, port) = words[:at] + words[at + 2 :], address.groups()
    if not host:
        return [*others, "--port", port]
    if others[0] != "run" or len(others) != 2:
        raise click.UsageError("an agent takes no other words: CASE.pst /h HOST:PORT.")
    return ["agent", "--", others[1], host, port]


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Like pestpp-ies, the main job needs no command word."""
        if args and args[0] not in (*self.commands, "-h", "--help", "--version"):
            args = ["run", *args]
        return super().parse_args(ctx, _without_switches(args))

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = [option.get_help_record(ctx) for option in run.params[1:]]
        with formatter.section("Options of the main job"):
            formatter.write_dl([record for record in records if record])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    subcommand_metavar="CASE.pst | COMMAND ...",
)
@click.version_option(__version__)
def commands() -> None:
    """History-match a PEST control file with a KL-DNN surrogate, in few model runs.

    Start it like pestpp-ies: pestpp-surrogate CASE.pst. Repeat the command to resume.
    Add /h :PORT for a master, or /h HOST:PORT for an agent.
    """


@commands.command()
@_with([_CASE, *_JOB_OPTIONS, *_RUN_OPTIONS])
def run(case: str, **flags: Any) -> None:
    """The main job; the word 'run' may be left out."""
    from .job.history_match import preview, run_job
    from .job.maps import maps_after_job

    loaded = _load(case, flags)
    if loaded.control.options.flag("debug_parse_only"):
        click.echo(f"{preview(loaded)}\n\ndebug_parse_only is set, so nothing is run.")
    else:
        run_job(loaded, show_bar=True)
        maps_after_job(loaded)


@commands.command()
@_with([_CASE, *_JOB_OPTIONS, *_RUN_OPTIONS])
@click.option(
    "--run",
    "is_rehearsal",
    is_flag=True,
    help="Also make one real run in a worker's copy. It is stored, and counts against the budget.",
)
def check(case: str, is_rehearsal: bool, **flags: Any) -> None:
    """Find faults and show the plan. Runs nothing, unless you add --run."""
    from .job.history_match import preview

    loaded = _load(case, flags)
    click.echo(f"{preview(loaded)}\n")
    if is_rehearsal:
        from .job.rehearsal import rehearse

        click.echo(f"{rehearse(loaded)}\n")
    click.echo("No faults found.")


@commands.command(hidden=True)
@_with([_CASE, click.argument("host"), click.argument("port", type=click.IntRange(1, 65535))])
def agent(case: str, host: str, port: int) -> None:
    """What CASE.pst /h HOST:PORT stands for."""
    from .runs.launchers.panther.agent import run_agent

    try:
        run_agent(case, host, port)
    except KeyboardInterrupt:
        click.echo("Interrupted. The master gives this agent's run to another.", err=True)
        sys.exit(130)


@commands.command()
@_CASE
@click.option(
    "--truth",
    multiple=True,
    metavar="FILE",
    help="True parameters or outputs, as an ensemble or .par file. May be given twice.",
)
@click.option("--truth-row", metavar="LABEL", help="Which row of those files is the truth.")
@click.option(
    "--ies",
    metavar="FOLDER",
    help="Where the output of pestpp-ies is. Default: beside the control file.",
)
def compare(case: str, truth: tuple[str, ...], truth_row: str | None, ies: str | None) -> None:
    """Compare with pestpp-ies: a table, a CSV file and a page."""
    from .report.comparison import compare as compare_results

    click.echo(compare_results(case, truth=truth, truth_row=truth_row, ies=ies))


@commands.command()
@_with([_CASE, click.argument("other", metavar="SCENARIO.pst"), *_RUN_OPTIONS])
@click.option(
    "--ensemble", metavar="FILE", help="Run this parameter ensemble instead of our posterior."
)
@click.option(
    "--reals", type=click.IntRange(2), metavar="N", help="Run only the first N realizations."
)
@click.option(
    "--untested",
    is_flag=True,
    default=None,
    help="Also run the realizations that are marked as untested.",
)
def scenario(case: str, other: str, ensemble: str | None, **flags: Any) -> None:
    """Run the posterior through another control file, and give the change."""
    from .job.scenario import run_scenario

    run_scenario(case, other, ensemble, flags, show_bar=True)


@commands.command()
@_CASE
@click.option(
    "--array",
    "arrays",
    multiple=True,
    metavar="NAME",
    help="A variable such as k, or a file; may be repeated. Default: the setting 'arrays', or "
    "else all aquifer properties that parameters write.",
)
def maps(case: str, arrays: tuple[str, ...]) -> None:
    """Map the posterior's MODFLOW 6 arrays, after a job. Runs nothing."""
    from .job.maps import make_maps
    from .text import control_path

    click.echo(make_maps(control_path(case), arrays))


@commands.command("setup-opt")
@_with([_CASE, click.argument("folder", type=click.Path(path_type=Path))])
@click.option(
    "--decision",
    "decisions",
    multiple=True,
    required=True,
    metavar="NAME",
    help="A parameter or group to decide on, within its bounds; may be repeated.",
)
@click.option(
    "--risk",
    type=float,
    required=True,
    help="As opt_risk: the chance that each limit is kept, such as 0.9.",
)
@click.option("--minimize", is_flag=True, help="Seek the least sum of them, not the largest.")
@click.option(
    "--scenario",
    "other",
    metavar="SCENARIO.pst",
    help="Take this model, which the command scenario has run, in place of CASE.pst.",
)
def setup_opt(case: str, folder: Path, other: str | None, **flags: Any) -> None:
    """Write a set-up for pestpp-opt in a new FOLDER, after a job. Runs nothing."""
    from .job.opt_setup import OptProblem, write_opt_setup

    write_opt_setup(case, folder, OptProblem(**flags), other)


@commands.command()
@_CASE
@click.option(
    "--forecast",
    "forecasts",
    multiple=True,
    metavar="NAME",
    help="An observation, group or site; may be repeated. Default: the option 'forecasts'.",
)
@click.option(
    "--add",
    multiple=True,
    metavar="NAME",
    help="What could be measured, named likewise; NAME@FIRST..LAST keeps to those times. "
    "Default: all zero-weight outputs but forecasts.",
)
@click.option(
    "--noise",
    type=float,
    metavar="SD",
    help="Of new measurements with no standard_deviation and no data of their kind.",
)
@click.option("--pick", type=click.IntRange(1), metavar="N", help="Find the best set of N sites.")
def worth(case: str, **flags: Any) -> None:
    """Tell what to measure next, after a job. Runs nothing."""
    from .data_worth.command import Question, assess_worth
    from .text import control_path

    click.echo(assess_worth(control_path(case), Question(**flags)))


@commands.command()
@click.argument("folder", default="freyberg_run", type=click.Path(path_type=Path))
@_with([*_JOB_OPTIONS[:4], _RUN_OPTIONS[0]])
def example(folder: Path, **flags: Any) -> None:
    """Build and history-match the Freyberg aquifer.

    FOLDER is freyberg_run unless you name another.
    """
    from .freyberg_example.demonstration import demonstrate

    demonstrate(folder, flags)


@commands.command()
@_CASE
def init(case: str) -> None:
    """Write starter settings, batch jobs and a pyEMU script."""
    from .starters import copy_starters

    click.echo("\n".join(copy_starters(case)))


def _load(case: str, flags: dict[str, Any]) -> Any:
    from .case.reading import Sources, load_case
    from .job.maps import check_setting
    from .text import control_path

    if flags["reuse"] not in (None, "."):
        flags["reuse"] = str(Path(flags["reuse"]).absolute())
    if flags["jacobian"] and Path(flags["jacobian"]).is_file():
        flags["jacobian"] = str(Path(flags["jacobian"]).absolute())
    if flags["start_from"]:
        flags["start_from"] = str(control_path(flags["start_from"]).absolute())
    loaded = load_case(Sources(control_path(case), flags))
    check_setting(loaded)
    return loaded


class _Screen(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            from tqdm import tqdm

            # A closed pipe or a full disk must not end the runs; the log file has the same lines.
            with suppress(OSError):
                tqdm.write(record.getMessage(), file=sys.stdout)
                sys.stdout.flush()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    logger = logging.getLogger("pestpp_surrogate")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Screen())
    logger.propagate = False
    # Batch systems and closing terminals end a job with these; treat them like Ctrl-C.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    sys.exit(_exit_status())


def _exit_status() -> int:
    try:
        commands.main(prog_name="pestpp-surrogate", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except Stopped as stop:
        click.echo(stop)
    except InputError as error:
        return _failed(2, *error.faults)
    except SurrogateError as error:
        return _failed(1, str(error))
    except OSError as error:
        return _failed(
            1,
            f"{error.filename or 'writing'}: {error.strerror or error}. "
            "Mend that and repeat the command; finished runs are stored.",
        )
    except MemoryError:
        return _failed(
            1, "out of memory. Use a larger machine or fewer --reals; finished runs are stored."
        )
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. Finished runs are stored: repeat the command to resume.", err=True)
        return 130
    return 0


def _failed(status: int, *messages: str) -> int:
    for message in messages:
        click.echo(f"error: {message}", err=True)
    return status
