"""MOVED"""

from persincent_spark.units import _MASS as _MASS
from persincent_spark.units import _PER_TONNE as _PER_TONNE
from persincent_spark.units import _SIGN as _SIGN
from persincent_spark.units import LONGEST_LABEL as LONGEST_LABEL
from persincent_spark.units import Unit as Unit
from persincent_spark.units import Units as Units
from persincent_spark.units import _unit as _unit
from persincent_spark.units import headcount as headcount
from persincent_spark.units import joined as joined
from persincent_spark.units import label as label
from persincent_spark.units import percent as percent
from persincent_spark.units import readable as readable
from persincent_spark.units import signed as signed
