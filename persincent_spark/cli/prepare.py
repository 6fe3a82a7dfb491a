"""`persincent prepare`."""

import argparse
import shlex

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply
from persincent_spark.cli.estimate import add_model
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import FileOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add_model(parser)
    parser.add_argument(
        "--fit",
        type=arguments.path,
        metavar="FIT.json",
        help="from `estimate`, or a table of names and values (default: the model's coefficients)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="for the random draws")
    arguments.add_output(
        parser,
        "FILE",
        "a .parquet, .csv or .csv.gz file; or a folder, which is written in parallel",
    )


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from persincent_spark.choice.coefficients import read_coefficients
    from persincent_spark.choice.model_file import read_model
    from persincent_spark.choice.prepare import describe, prepare_on, write
    from persincent_spark.choice.records import input_paths, table_of
    from persincent_spark.tables.sources import Workload, engine_for
    from persincent_spark.tables.writing import publish_table

    model, options = read_model(args.model), arguments.options(args, FileOptions)
    table, coefficients = table_of(model, args.data), read_coefficients(model, args.fit)
    work = Workload("prepare", alternatives=model.rows_per_record)
    with engine_for(table, arguments.options(args, EngineOptions), args.out, work=work) as engine:
        inputs = [coefficients.location, *input_paths(engine, model, table)]
        with publish_table(
            engine, args.out, overwrite=args.overwrite, inputs=inputs, lend_scratch=True
        ) as output:
            made = prepare_on(
                engine, model, table, coefficients, args.seed, options, args.drop_invalid
            )
            write(made, output)

    command = shlex.join(["persincent", "solve", output.location])
    blocks = [*describe(made, args.out), f"Next: {command} --budget Q --out RUN"]
    return Reply(made.to_dict() | {"path": output.location}, blocks)
