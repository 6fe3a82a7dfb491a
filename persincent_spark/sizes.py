"""The sizes at which work is cut up, capped, or takes another route.

They stand in one object so that a test can reach every route with a small input. Code reads
`SIZES` when it runs, never at import. A change does not reach Spark's workers.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Sizes:
    """Counts, bytes and seconds. Those that the docs state as limits are promises."""

    # Reading and writing
    text_block_bytes: int = 1 << 23  # of a text file, parsed at a time
    parallel_text_bytes: int = 1 << 26  # below it, the driver alone outruns a few executors
    sampled_files: int = 32
    workbook_bytes: int = 200 << 20
    unpacked_workbook_bytes: int = 1 << 30
    sheet_rows: int = 1 << 20  # Excel's own limit
    most_rows_in_process: int = 500_000_000
    most_alternatives: int = 1_000_000  # of one individual
    table_group_rows: int = 500_000  # Spark cannot split a row group, so it must be small
    result_group_rows: int = 1 << 16  # a search of a curve reads about one row group
    result_file_rows: int = 1 << 20
    generated_at_a_time: int = 20_000  # individuals; it has no effect on the rows

    # Storage
    storage_block_bytes: int = 1 << 23  # on a remote store, each block is a request
    s3_copy_bytes: int = 5_000_000_000  # S3 copies no more in one request
    lock_beat_seconds: float = 5.0
    lock_stale_beats: int = 6  # missed beats after which a lock is abandoned

    # Engines
    batch_rows: int = 400_000  # smaller ones fit the cache, but queue for the interpreter
    spark_batch_rows: int = 1 << 16
    range_rows: int = 4_000  # many ranges to a task, so that a look-up sorts few rows
    least_rows_for_blocks: int = 100_000  # the fewest on which blocks were measured to gain
    worker_group_rows: int = 8_000_000  # a worker holds a row group whole; the JVM streams it

    # Searches
    wrap_rounds: int = 12  # steps of a hull that are found by gift wrapping
    peel_rounds: int = 16
    fixed_point_iterations: int = 40
    exact_moves: int = 250_000  # on the driver; a proof that needs more is not claimed
    most_limits: int = 2_000
    most_groups_as_limits: int = 2_000  # more are solved by sorting
    core_moves: int = 12_000
    cores_for_first_prices: float = 25.0  # the part of a large input that gives them
    highs_seconds_in_process: float = 2.0  # about what a new process takes to start
    shortlist_watched: int = 2000  # individuals
    shortlist_movers: int = 500
    beam_moves: int = 120
    widest_beam: int = 400
    offer_sample_rows: int = 40_000

    # Summaries
    balance_cells: int = 200_000  # on the driver; smaller ones count only in their arm's totals
    page_head_steps: int = 2000  # steps of the curve that a page keeps whole,
    page_far_points: int = 4000  # and pairs of steps beyond them


SIZES = Sizes()
