"""MOVED"""

from persincent_spark.kernels.inference import CORRELATIONS as CORRELATIONS
from persincent_spark.kernels.inference import _log_gamma as _log_gamma
from persincent_spark.kernels.inference import log_binomial_tail as log_binomial_tail
from persincent_spark.kernels.inference import log_overdispersion as log_overdispersion
