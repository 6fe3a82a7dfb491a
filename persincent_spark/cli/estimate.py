"""`persincent estimate`."""

import argparse

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import FileOptions


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the model file, and the flags for reading its records."""
    add = parser.add_argument
    add("model", type=arguments.path, metavar="MODEL.toml", help="the records and the model")
    add("--data", type=arguments.path, metavar="PATH", help="records in place of the model's")
    add("--drop-invalid", action="store_true", help="leave invalid individuals out, and go on")
    arguments.add_options(parser, FileOptions, "reading the records")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add_model(parser)
    parser.add_argument(
        "--max-passes",
        type=int,
        default=100,
        metavar="N",
        help="give up after this many passes over the records (default: 100)",
    )
    arguments.add_output(parser, "FIT.json", "the fit to write, for `prepare`", required=False)


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from contextlib import ExitStack

    from persincent_spark.choice.estimate import estimate_on
    from persincent_spark.choice.model_file import read_model
    from persincent_spark.choice.records import input_paths, table_of
    from persincent_spark.storage.publish import publish_file
    from persincent_spark.tables.sources import Workload, engine_for

    model, options = read_model(args.model), arguments.options(args, FileOptions)
    table = table_of(model, args.data)
    work = Workload("estimate", alternatives=model.rows_per_record)
    with (
        engine_for(table, arguments.options(args, EngineOptions), work=work) as engine,
        ExitStack() as stack,
    ):
        file, inputs = None, input_paths(engine, model, table)
        if args.out is not None:  # claimed first, so that a refusal wastes no work
            store, out = engine.locate(args.out)
            claim = publish_file(store, out, overwrite=args.overwrite, inputs=inputs)
            file = stack.enter_context(claim)
        fit = estimate_on(engine, model, table, options, args.drop_invalid, args.max_passes)
        if file is not None:
            file.write(fit.to_bytes())
    wrote = (
        f"Wrote {args.out}."
        if args.out
        else "Nothing was saved: --out FIT.json keeps the fit for prepare."
    )
    return Reply(fit.to_dict(), [str(fit), wrote], 0 if fit.converged else 1)
