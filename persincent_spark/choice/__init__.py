"""Mode choice: from records to a fitted logit to an input table, and a synthetic population.

`model` reads a model file, and `compiled` turns its `formulas` into `operations` on the `records`.
A batch of records is checked in `observed`, and its `terms` are evaluated. `estimate` goes on from
there to the `design` and a `fit`, and `prepare` to drawn utilities in `money`.

The plain logit's formulas are called in two places: `DesignLayout._block_sums` in `design`, for the
likelihood, and `_draw_from_logit` in `prepare`, for the draws.
"""
