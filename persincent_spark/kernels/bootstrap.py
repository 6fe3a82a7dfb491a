"""MOVED"""

from persincent_spark.kernels.inference import FOLDS as FOLDS
from persincent_spark.kernels.inference import FOLDS_TO_HOLD as FOLDS_TO_HOLD
from persincent_spark.kernels.inference import Resamples as Resamples
from persincent_spark.kernels.inference import carrying_folds as carrying_folds
from persincent_spark.kernels.inference import fold_of as fold_of
