"""The arguments and exit codes of the ``dolfinx-cvs`` command."""

import argparse
import contextlib
import io
import logging
import os
import sys
import traceback
from collections.abc import Callable, Sequence

import dolfinx_cvs as cvs
from dolfinx_cvs.cli import commands
from dolfinx_cvs.cli.commands import ExitCode
from dolfinx_cvs.cli.loading import BUILT_IN
from dolfinx_cvs.cli.thresholds import with_signed_thresholds
from dolfinx_cvs.runtime.interrupts import Interrupts
from dolfinx_cvs.runtime.parallel import world
from dolfinx_cvs.sampling.failures import POLICIES

EPILOG = """exit codes:
  0  success
  1  a solve, a script or a check of doctor failed
  2  bad arguments, a bad file or a store that cannot be used
  3  the target was not met; the estimate so far is reported
  4  stopped by a signal or --max-time; run again with the same --store to resume"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dolfinx-cvs",
        description="Statistics of FEniCSx models with uncertain coefficients.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=cvs.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {}
    for name in ("run", "failure", "quantiles", "sobol", "aggregate", "report", "doctor"):
        function = getattr(commands, name)
        parsers[name] = command = subparsers.add_parser(
            name, help=function.__doc__, description=function.__doc__
        )
        command.set_defaults(command=function)
        command.add_argument(
            "--json", metavar="FILE", help="also write JSON; '-' prints it instead"
        )
    for name in ("run", "aggregate"):
        parsers[name].add_argument(
            "--moments", type=int, default=2, metavar="K", help="1 to 4 (default 2)"
        )

    for name in ("run", "failure", "quantiles", "sobol"):
        _add_run_options(parsers[name].add_argument, has_rtol=name != "sobol")

    add = parsers["run"].add_argument
    add("--n", type=int, help="a fixed number of high-fidelity samples")
    add("--m", type=int, help="with --n, the further samples of each sampled control")
    add("--rmse", type=float, metavar="X", help="for a problem with levels, the error to reach")
    add("--sampler", choices=("mc", "lattice", "sobol", "auto"), help="the kind of draws")
    add("--covariance", action="store_true", default=None, help="also that between the outputs")

    for side in ("above", "below"):
        parsers["failure"].add_argument(
            f"--{side}",
            action="append",
            default=[],
            metavar="[NAME=]X,...",
            help=f"failure is a response {side} this; repeat it with names for a series system",
        )
    parsers["quantiles"].add_argument(
        "--levels", type=float, nargs="+", required=True, metavar="P", help="such as 0.05 0.999999"
    )

    add = parsers["aggregate"].add_argument
    add("file", metavar="FILE", help="text, .npy, .npz or .mat; one row for each sample")
    add(
        "--extra",
        metavar="FILE",
        help="further, independent samples of the controls, matched by name or else in order",
    )
    add(
        "--high",
        metavar="NAME",
        help="the high-fidelity column (default: the first column of numbers or, if that is a "
        "control, the one without extra samples or known moments)",
    )
    add("--low", nargs="*", metavar="NAME", help="the controls' columns (default: the others)")
    add(
        "--known",
        action="append",
        default=[],
        metavar="NAME=MEAN,VARIANCE,...",
        help="a control's exact moments",
    )
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if it is ambiguous"
    )

    parsers["report"].add_argument("store", metavar="DIR", help="a store")
    parsers["doctor"].add_argument(
        "--launcher", action="store_true", help="check only that the launcher matches the MPI"
    )
    return parser


def _add_run_options(add: Callable[..., object], has_rtol: bool) -> None:
    add("problem", metavar="PROBLEM", help=f"script.py:function, or one of {', '.join(BUILT_IN)}")
    if has_rtol:
        add("--rtol", type=float, metavar="X", help="relative standard error to reach")
    add("--atol", type=float, metavar="X", help="absolute standard error to reach")
    add("--budget", type=float, metavar="SOLVES", help="the most to spend")
    add("--seed", type=int, metavar="S", help="fixes the draws")
    add("--store", metavar="DIR", help="save samples here, and resume from them")
    add("--max-time", type=float, metavar="SECONDS", help="stop with the estimate so far")
    add(
        "--on-failure", choices=POLICIES, help="what to do when a solve fails; count is for failure"
    )
    add("--verbose", action="store_true", help="log the course of the run")
    add("--no-controls", action="store_true", help="build and use none")
    add("--ranks-per-solve", type=int, metavar="R", help="ranks that share each mesh (default 1)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, under ``mpirun`` or not, and return its exit code."""
    Interrupts.keep_early_warnings()
    comm = world()
    with contextlib.ExitStack() as silence:
        if comm.rank:  # help and usage errors are the same on all ranks
            silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
        words = with_signed_thresholds(sys.argv[1:] if argv is None else argv)
        arguments = _parser().parse_args(words)
    if vars(arguments).get("verbose"):
        logging.basicConfig(format="%(asctime)s %(name)s: %(message)s")
        logging.getLogger("dolfinx_cvs").setLevel(logging.INFO)
    try:
        return arguments.command(arguments, comm)
    except Exception as error:  # it is reported, and sets the exit code
        bad_input = isinstance(error, ValueError | OSError | ImportError | cvs.StoreError)
        if comm.rank == 0:
            if os.environ.get("DOLFINX_CVS_TRACEBACK"):
                traceback.print_exc()
            print(f"dolfinx-cvs: error: {error}", file=sys.stderr, flush=True)
        comm.allreduce(0)  # mpirun may end all ranks as soon as one exits with an error
        return ExitCode.BAD_INPUT if bad_input else ExitCode.FAILED
