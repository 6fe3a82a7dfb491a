"""The published figures of the paper's case: commuters of the Rhône in INSEE's 2017 census."""

MODES = ("car", "transit", "walking", "cycling", "motorcycle")
OCCUPATIONS = ("employee", "farmer", "artisan", "executive", "intermediate", "blue-collar")

# The logit, with a figure for each of MODES. The reference is a male employee who drives.
CONSTANT = (0.0, 2.7709, 2.8659, 1.1340, -0.7284)
AGE = (0.0, -0.0150, -0.0026, -0.0139, -0.0019)
WOMAN = (0.0, 0.5349, 0.4361, -0.3882, -1.6909)
CARS_PER_PERSON = (1.2138, 0.0, 0.0, 0.0, 0.0)
HAS_CAR = (1.5604, 0.0, 0.0, 0.0, 0.0)
OCCUPATION = (
    (0.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, -3.9054, -1.0434, -2.3653, -0.8798),
    (0.0, -1.7023, -1.2153, -0.7848, -0.2261),
    (0.0, 0.1522, 0.2031, 1.1710, 0.2986),
    (0.0, -0.2283, -0.1447, 0.4259, -0.0060),
    (0.0, -0.7579, -0.9691, -0.4808, -0.0259),
)
TIME = (-1.6281, -1.1746, -2.1032, -2.8474, -3.2075)  # per hour of the round trip

# How every mode's time coefficient moves with the person.
TIME_BY_AGE = -0.0026
TIME_BY_WOMAN = -0.1134
TIME_BY_OCCUPATION = (0.0, 1.1027, -0.0763, -0.3671, -0.1986, 0.2623)

# Euros to a unit of utility: the value of time, 9.17 an hour, over the mean time coefficient.
SCALE = 4.887

SHORT_TRIP_SPEED = (16.8, 5.2, 3.9, 12.2, 30.1)  # km/h, as the crow flies
MEAN_AGE = 38.49
MEN = 0.5067
MEAN_CARS_PER_PERSON = 0.84
NO_TRANSIT = 0.1087

# kg of CO2 per km travelled, from ADEME, the French environment agency.
EMISSION_FACTORS = {
    "car": 0.193,
    "motorcycle": 0.0644,
    "bus": 0.129,
    "train": 0.0248,
    "metro": 0.00298,
    "tram": 0.00298,
    "walking": 0.0,
    "cycling": 0.0,
}
