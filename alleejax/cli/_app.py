"""The commands and their options. JAX loads only once a command runs, so help is instant."""

import atexit
import gc
import importlib
import os
import shlex
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from .. import __version__
from .._output.text import keep_every_character, printable
from .._output.warning import ignoring

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_MODEL = "A name from `alleejax models`, or file.py:Class."
_VALUES = "A value is a number, a list 1,2,5, a range lo:hi:count, or lo:hi:count:log."
ModelName = Annotated[str, Argument(metavar="MODEL", help=_MODEL, show_default=False)]
OptionalModelName = Annotated[
    str | None, Argument(metavar="MODEL", help=_MODEL, show_default=False)
]
Values = Annotated[
    list[str] | None, Argument(metavar="NAME=VALUE...", help=_VALUES, show_default=False)
]
Format = Annotated[Literal["table", "csv", "json"], Option(help="How to print the results.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw into this png, pdf or svg file.")]
Start = Annotated[
    str | None,
    Option(
        metavar="VALUE", help="The starting size, or females=5,males=3. [default: the capacity]"
    ),
]
Target = Annotated[
    str | None,
    Option(
        metavar="VALUE",
        help="The quasi-extinction threshold: this size or less counts as extinct. [default: 0]",
    ),
]
Stage = Annotated[
    list[str] | None,
    Option(metavar="TIME:NAME=FACTOR", help="From this time on, multiply a parameter. Repeatable."),
]
Period = Annotated[
    float | None, Option(metavar="TIME", help="Repeat the stages with this period, as seasons.")
]
_TIMES = "TIME may be a list 1,3,5 or a range lo:hi. Repeatable."
Release = Annotated[list[str] | None, Option(metavar="TIME:N", help=f"Add N individuals. {_TIMES}")]
Take = Annotated[
    list[str] | None,
    Option(metavar="TIME:N", help="Remove N individuals, or all if there are fewer."),
]
Cull = Annotated[
    list[str] | None,
    Option(metavar="TIME:SHARE", help="Each individual dies with the probability SHARE."),
]
Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="The seed of the random numbers.")]
Float32 = Annotated[
    bool, Option("--float32", help="Compute in float32, as a TPU needs. [default: float64]")
]
# Options of the readers.
Column = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=HEADING",
        help="Name a column, as time=Day or added=Released; or several, as count=North,South.",
    ),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="HEADING=VALUE", help="Use only the rows with this value in this column."),
]
Sheet = Annotated[str | None, Option(help="The sheet to read from an xlsx file.")]
Encoding = Annotated[str | None, Option(help="The encoding of a text file, such as cp1250.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, '.' or ','.")]
DayFirst = Annotated[
    bool | None,
    Option("--day-first/--month-first", help="How to read 01/02/2020.", show_default=False),
]
RepeatVisits = Annotated[
    bool,
    Option("--repeat-visits", help="Counts of one time are visits to one population."),
]
LogBase = Annotated[
    str | None,
    Option(metavar="BASE", help="The counts are logarithms to this base: e, 10 or 2."),
]
Scale = Annotated[
    float | None, Option(metavar="FACTOR", help="Multiply densities by this area or volume.")
]
DropMissing = Annotated[
    bool, Option("--drop-missing", help="Leave out rows that lack a value they need.")
]
SumCounts = Annotated[
    bool,
    Option("--sum-counts", help="Add up the columns of counts, as of males and of females."),
]
AddedBefore = Annotated[
    bool,
    Option("--added-before", help="Animals were added or removed just before their row's count."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="MARK", help="What stands for a missing count, such as -9999. Repeatable."),
]


def _run(command: str, options: dict[str, Any]) -> None:
    # Importing and tracing make many long-lived objects, which each garbage collection would scan.
    gc.set_threshold(50_000, 20, 100)
    atexit.register(gc.freeze)
    import jax

    from .._batching.executables import ask_for_native_loops
    from ._cache import caching, repair

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if "compilation cache" in str(message):
            repair(str(message))
        else:
            print(printable(message), file=sys.stderr)

    ask_for_native_loops()
    jax.config.update("jax_enable_x64", True)
    precision = jax.enable_x64(not options.pop("float32", False))
    usual_way, warnings.showwarning = warnings.showwarning, show
    try:
        with precision, caching(), ignoring(".* points give NaN"):  # the commands report them
            if "stage" in options:
                from ._changes import Changes

                options["changes"] = Changes.from_options(options)
            importlib.import_module(f"._{command}", __package__).run(**options)
    except KeyboardInterrupt:  # a usual exit would wait for the computations that have begun
        sys.stdout.flush()
        os._exit(128 + signal.SIGINT)
    finally:
        warnings.showwarning = usual_way


def _version(wanted: bool) -> None:
    if wanted:
        print(f"alleejax {__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How long does a small population last?

    \b
    alleejax assess counts.csv --horizon 20,50 --report report.html
    alleejax doctor
    alleejax models
    alleejax mte cooperative mu=5:50:10 lam=2 gamma=25 beta=0.06
    alleejax risk mate-limited r=1 K=30 sigma=1.2 theta=5 --horizon 10,100
    alleejax manage ricker b=1 d=0.8 alpha=0.01 --n0 5 --at 0:9 --choices 0,5 --stock 10
    alleejax simulate logistic b=2 d=1 K=10 --output runs.csv
    alleejax fit logistic b=3 d=1 K=10 --free b --extinctions runs.csv
    alleejax sweep cooperative R0=0.5:2:100 N=10:1000:100:log B=6 --store atlas.zarr
    """


@app.command()
def assess(
    context: typer.Context,
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="CSV, TSV or xlsx. Columns time, count, and perhaps series; or one column a year.",
            show_default=False,
        ),
    ],
    horizon: Annotated[
        str,
        Option(
            metavar="TIMES",
            help="The times after the last count to give the risk for, in the file's unit.",
        ),
    ] = "20,50",
    target: Annotated[
        int, Option(min=0, metavar="N", help="This size or less counts as extinct.")
    ] = 0,
    decline: Annotated[
        float | None,
        Option(metavar="SHARE", help="In place of a target: a fall by this share, such as 0.8."),
    ] = None,
    index: Annotated[
        bool, Option("--index", help="The counts are only proportional to the size.")
    ] = False,
    lifespan: Annotated[
        str | None,
        Option(metavar="T", help="The mean lifespan, or its column. [default: uncertain]"),
    ] = None,
    generation_length: Annotated[
        str | None,
        Option(
            metavar="T", help="The generation length, or its column, to screen IUCN criterion E."
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None, Option(metavar="HEADING", help="A column that acts on the births.")
    ] = None,
    scenarios: Annotated[
        Path | None,
        Option(metavar="FILE", help="Columns scenario, time, add, survival, births and deaths."),
    ] = None,
    seed: Seed = 0,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a report, with charts.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(metavar="FILE.csv", help="Write each series as it ends. Run again to resume."),
    ] = None,
    column: Column = None,
    where: Where = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    time_unit: Annotated[
        str | None, Option(help="For dates: hours, days, weeks, months or years. [default: years]")
    ] = None,
    repeat_visits: RepeatVisits = False,
    log_base: LogBase = None,
    scale: Scale = None,
    drop_missing: DropMissing = False,
    sum_counts: SumCounts = False,
    missing: Missing = None,
    added_before: AddedBefore = False,
    format: Format = "table",
) -> None:
    """From a file of counts to the risk of extinction, averaged over six models.

    \b
    alleejax assess counts.csv --horizon 20,50 --report report.html
    alleejax assess sites.xlsx --where site=North --target 20 --lifespan 8
    alleejax assess survey.csv --index --decline 0.8
    alleejax assess counts.csv --scenarios options.csv --generation-length 6
    alleejax assess database.csv --lifespan Lifespan --output results.csv
    """
    options = {name: x for name, x in locals().items() if name != "context"}
    _run("assess", options | {"command": shlex.join(["alleejax", *(context.obj or ())])})


@app.command()
def models(format: Format = "table") -> None:
    """List the models, with their parameters and rates.

    \b
    alleejax models
    """
    _run("models", locals())


@app.command()
def mte(
    model: ModelName,
    values: Values = None,
    n0: Start = None,
    target: Target = None,
    format: Format = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """The mean time to extinction, exact and by WKB.

    --plot draws a curve for one varying value, and a heat map for two.

    \b
    alleejax mte cooperative mu=5:50:10 lam=2 gamma=25 beta=0.06 --plot mte.png
    """
    _run("mte", locals())


@app.command()
def risk(
    model: OptionalModelName = None,
    values: Values = None,
    horizon: Annotated[
        str | None,
        Option(metavar="VALUE", help="The times to give the risk for. [default: 10,50,100]"),
    ] = None,
    risk: Annotated[
        float, Option(min=0, max=1, help="The highest risk that counts as viable: 0.05 is 5 %.")
    ] = 0.05,
    fit: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Take the model from the JSON of `alleejax fit`, and give intervals.",
        ),
    ] = None,
    n0: Start = None,
    target: Target = None,
    format: Format = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """The risk of extinction, and which rate to act on.

    \b
    alleejax risk mate-limited r=1 K=30 sigma=1.2 theta=5 --n0 20 --horizon 10,100
    alleejax risk --fit fit.json --horizon 50
    """
    _run("risk", locals())


@app.command()
def manage(
    at: Annotated[
        str,
        Option(
            metavar="TIMES",
            help="The times of the decisions: a list, or lo:hi in steps of 1.",
            show_default=False,
        ),
    ],
    choices: Annotated[
        str,
        Option(
            metavar="NUMBERS",
            help="How many may be added each time, as 0,5,10. A negative number is a removal.",
            show_default=False,
        ),
    ],
    model: OptionalModelName = None,
    values: Values = None,
    horizon: Annotated[float, Option(metavar="TIME", help="The horizon of the risk.")] = 50,
    stock: Annotated[
        int | None,
        Option(min=0, metavar="N", help="The most to release in all. [default: no limit]"),
    ] = None,
    price: Annotated[
        float,
        Option(help="The cost of adding one individual, in units of risk. Removing one earns it."),
    ] = 0,
    fit: Annotated[
        Path | None, Option(metavar="FILE", help="Take the model from the JSON of `alleejax fit`.")
    ] = None,
    n0: Start = None,
    target: Target = None,
    format: Format = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """The best releases or takes, beside doing nothing and beside the best single release.

    \b
    alleejax manage ricker b=1 d=0.8 alpha=0.01 --n0 5 --at 0:9 --choices 0,5 --stock 10
    alleejax manage --fit fit.json --at 2025:2034 --choices 0:10 --price 0.001 --plot policy.png
    """
    _run("manage", locals())


@app.command()
def simulate(
    model: ModelName,
    values: Values = None,
    n0: Start = None,
    runs: Annotated[int, Option(min=1, help="The number of runs at each point.")] = 1000,
    t_max: Annotated[
        str | None,
        Option(metavar="VALUE", help="Stop the surviving runs at this time. [default: never]"),
    ] = None,
    times: Annotated[
        str | None,
        Option(metavar="VALUE", help="Write counts at these times, not extinction times."),
    ] = None,
    max_events: Annotated[
        float | None, Option(min=1, help="The most events in one run. [default: 1e7]")
    ] = None,
    seed: Seed = 0,
    force: Annotated[bool, Option("--force", help="Run, whatever the expected cost.")] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write the runs as CSV.")
    ] = None,
    format: Annotated[
        Literal["table", "csv", "json"],
        Option(help="table and json print a summary, and csv prints the runs."),
    ] = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """Simulate exact runs, by Gillespie's method.

    \b
    alleejax simulate cooperative mu=1.5 lam=1 gamma=1 beta=0.3 --t-max 200 --output runs.csv
    """
    _run("simulate", locals())


@app.command()
def fit(
    model: ModelName,
    values: Annotated[
        list[str] | None,
        Argument(
            metavar="NAME=VALUE...",
            help="Fixed values, and starting values for the search. A built-in model finds its "
            "own starting values.",
            show_default=False,
        ),
    ] = None,
    free: Annotated[
        list[str] | None,
        Option(
            metavar="NAMES",
            help="The parameters to estimate, as b,d. "
            "[default: all but those left at their defaults]",
        ),
    ] = None,
    extinctions: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Columns n0, time, extinct, and perhaps last_seen."),
    ] = None,
    establishments: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Columns n0, established, goal.")
    ] = None,
    counts: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="Columns time, count, and perhaps series; or one column a year."
        ),
    ] = None,
    column: Column = None,
    where: Where = None,
    n0: Annotated[
        str | None, Option(metavar="VALUE", help="Every row's starting size, in place of a column.")
    ] = None,
    goal: Annotated[
        str | None, Option(metavar="VALUE", help="The size that counts as established.")
    ] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    time_unit: Annotated[
        str | None, Option(help="For dates: hours, days, weeks, months or years. [default: days]")
    ] = None,
    round_counts: Annotated[
        bool, Option("--round-counts", help="Round counts that are not whole.")
    ] = False,
    repeat_visits: RepeatVisits = False,
    log_base: LogBase = None,
    scale: Scale = None,
    drop_missing: DropMissing = False,
    sum_counts: SumCounts = False,
    missing: Missing = None,
    added_before: AddedBefore = False,
    covariate: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=HEADING",
            help="Scale a rate by exp(slope × this column of the counts), as births=Rain.",
        ),
    ] = None,
    study_end: Annotated[
        str | None, Option(metavar="TIME", help="Rows without a time were alive at this one.")
    ] = None,
    intervals: Annotated[
        bool, Option("--intervals", help="Add 95 % profile-likelihood intervals.")
    ] = False,
    null: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="Test for an Allee effect against the model with this value, as sigma=0.",
        ),
    ] = None,
    replicates: Annotated[
        int, Option(min=1, help="The number of data sets that --null simulates.")
    ] = 199,
    starts: Annotated[int, Option(min=1, help="How many searches to run.")] = 4,
    seed: Seed = 0,
    format: Format = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """Fit a model to CSV, TSV or xlsx files, by maximum likelihood.

    \b
    alleejax fit ricker --counts robin.csv --format json > fit.json
    alleejax fit linear d=0.05 --free b,variance,error --counts whales.csv
    """
    _run("fit", locals())


@app.command()
def sweep(
    model: ModelName,
    values: Values = None,
    quantity: Annotated[
        list[str] | None,
        Option(
            metavar="NAMES",
            help="Any of log_mte, wkb_log_mte, action, validity, regime, threshold, capacity, "
            "elasticity, log_cdf (with horizon=), log_establishment (with n0= and goal=) and "
            "simulate (with t_max=). [default: log_mte]",
        ),
    ] = None,
    n0: Start = None,
    store: Annotated[
        Path | None,
        Option(
            "--store",
            "--output",
            "-o",
            metavar="PATH",
            help="A Zarr folder, which can be resumed; or a .csv or .nc file.",
        ),
    ] = None,
    runs: Annotated[int, Option(min=1, help="The runs at each point, for simulate.")] = 100,
    seed: Seed = 0,
    chunk_size: Annotated[
        int | None, Option(min=1, help="The most points to compute at once.")
    ] = None,
    format: Format = "table",
    plot: Plot = None,
    stage: Stage = None,
    period: Period = None,
    release: Release = None,
    take: Take = None,
    cull: Cull = None,
    float32: Float32 = False,
) -> None:
    """Compute over a grid of any size, into a store that survives a crash.

    \b
    alleejax sweep cooperative R0=0.5:2:1000 N=10:1000:1000:log B=6 --store atlas.zarr
    """
    _run("sweep", locals())


@app.command()
def doctor(
    format: Annotated[Literal["table", "json"], Option(help="How to print the results.")] = "table",
) -> None:
    """Check this machine: its devices, known values of each method, and its speed.

    The exit status is 1 if a value is wrong.

    \b
    alleejax doctor
    """
    _run("doctor", locals())


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    expected = isinstance(error, ValueError | TypeError | OSError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake gives one message, and the exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        keep_every_character(stream)
    try:
        app(arguments, prog_name="alleejax", obj=sys.argv[1:] if arguments is None else arguments)
    except Exception as error:  # a user's own model can raise anything
        print("Error:", printable(" ".join(_message(error).split("\n")[:3])), file=sys.stderr)
        sys.exit(2)
