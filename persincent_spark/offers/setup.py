"""MOVED"""

from persincent_spark.offers.planning import CampaignSetup, CampaignState
from persincent_spark.offers.planning import read_input as read_input

Setup = CampaignSetup
State = CampaignState
