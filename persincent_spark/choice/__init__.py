"""Mode choice: from records to a fitted logit to an input table, and a synthetic population.

`model` reads a model file, and `compiled` turns its `formulas` into `operations` on the `records`.
A batch of records is checked in `observed`, and its `terms` are evaluated. `estimate` goes on from
there to the `design`, to `newton` and to a `fit`. `prepare` takes `given` coefficients to
`utilities`, their scale in `money`, the `fit_error`, and `drawing`.
"""
