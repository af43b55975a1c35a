"""Brouillon's admittance estimators for single lines, and network identification with no topology."""

from pp_lineid.identify.admittance import estimate_admittances
from pp_lineid.identify.network import identify_network
from pp_lineid.identify.result import IdentifiedNetwork

__all__ = ["IdentifiedNetwork", "estimate_admittances", "identify_network"]
