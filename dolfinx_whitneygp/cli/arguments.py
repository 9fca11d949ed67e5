"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from dolfinx_whitneygp import __version__
from dolfinx_whitneygp.circuit.export.binaries import TARGETS
from dolfinx_whitneygp.cli import commands
from dolfinx_whitneygp.files import times

if TYPE_CHECKING:
    from mpi4py import MPI


def parser() -> argparse.ArgumentParser:
    """The parser of all commands. It puts the chosen one's function in ``job``."""
    whole = argparse.ArgumentParser(
        prog="whitneygp",
        description="Train and use conservative surrogates with error bands.",
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"whitneygp {__version__}")
    choices = whole.add_subparsers(required=True, dest="command")

    def command(
        job: Callable[[argparse.Namespace, MPI.Intracomm], None], summary: str, **files: str
    ) -> Callable[..., argparse.Action]:
        """Add a command with some positional files. Gives its ``add_argument``."""
        name = job.__name__
        sub = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(job=job)
        for file, about in files.items():
            sub.add_argument(file, metavar=file.upper(), help=about)
        return sub.add_argument

    add = command(commands.train, "train a model on the solves of one dataset, or of several")
    add("datasets", nargs="+", metavar="DATASET", help="a file from Dataset.save")
    add("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    for name, (kind, about) in commands.FIT_FLAGS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=about)
    add("--checkpoint", metavar="PATH", help="keep progress here, not in MODEL.checkpoint")
    add("--quiet", action="store_true", help="print only warnings and errors")

    model = "a model or circuit file"
    inputs = "a CSV file with a column for each input"
    predict = command(
        commands.predict,
        "write fluxes with bands for a table of inputs",
        model=model,
        inputs=inputs,
    )
    simulate = command(
        commands.simulate,
        "step a model in time through a table of inputs",
        model=model,
        inputs=f"{inputs}, and one called time; its first row is the start",
    )
    infer = command(
        commands.infer,
        "find unknown inputs from measured fluxes or outputs",
        model=model,
        measurements="a CSV file of the measurements and of the inputs that no flag gives",
    )
    for add in (predict, simulate):
        add("-o", "--output", metavar="OUT", help="the CSV file to write, not standard output")
    for add in (predict, simulate, infer):
        add("--level", type=float, default=0.95, help="probability of the bands (%(default)s)")
        add("--decimal", choices=("point", "comma"), help="the decimal mark, if it is ambiguous")
    for add in (simulate, infer):
        about = "the uniform value at the start, for each component; by default the steady state"
        add("--initial", type=float, nargs="+", metavar="VALUE", help=about)
        about = "the unit of the model's time, to which units and dates are converted; s by default"
        add("--time-unit", choices=times.UNITS, help=about)
    for flag, form, about in (
        ("--unknown", "NAME=LOW:HIGH", "an unknown input, with its range"),
        ("--known", "NAME=VALUE", "an input that has no column"),
        ("--noise", "NAME=STD", "a sensor's standard deviation, if it has no column"),
    ):
        infer(flag, action="append", default=[], metavar=form, help=f"{about}; may be repeated")
    infer("--steady", action="store_true", help="for a model in time: the rows are steady states")
    infer("--step", type=float, help="cut longer steps to this length, such as training's")
    infer("-o", "--output", metavar="SAMPLES", help="a CSV file to write the samples to")
    infer("--plot", metavar="FILE", help="an image file for the corner plot and the fit")
    infer("--seed", type=int, help="seeds the walkers")
    infer("--steps", type=int, help="the most steps that the walkers take")
    infer("--quiet", action="store_true", help="show no progress bar")

    add = command(
        commands.validate,
        "compare a model with solves that it did not see",
        model="a model file",
        dataset="solves on the model's mesh",
    )
    add("--plot", metavar="FILE", help="an image file to draw the report in")

    output = "the file to write: NAME.c, NAME.cir or NAME.fmu"
    add = command(
        commands.export, "write the circuit for other simulators", model=model, output=output
    )
    about = f"build an FMU's binaries for these, of {', '.join(TARGETS)}"
    add("--platforms", nargs="+", metavar="PLATFORM", help=about)
    command(commands.info, "describe a file", file="a model, circuit, dataset or checkpoint")
    return whole
