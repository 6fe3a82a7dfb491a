"""The columns in which `prepare` tells `offer` about its model: the nests, and the fit's error.

The fit's error is a few independent standard normal factors. The first moves everyone's response
to money by `ERROR`, as a share. Each factor also moves one row's response by its *loading*.
"""

NEST = "logit_nest"  # its number, from 1; 0 for none
NEST_COEFFICIENT = "logit_nest_coefficient"
ERROR = "logit_error"  # the same on every row
LOADINGS = tuple(f"logit_error_{factor}" for factor in range(1, 6))
OTHER_ERROR = "logit_error_other"  # the standard deviation of all that the loadings leave out
OWN_ERRORS = (*LOADINGS, OTHER_ERROR)
MODEL_COLUMNS = (NEST, NEST_COEFFICIENT, ERROR, *OWN_ERRORS)
CHOSEN_ORIGIN = "chosen_origin"  # "drawn" where the records had no observed choice
LEAST_NEST_COEFFICIENT = 0.01
