"""Many feeders in one job, on the local cores or on a Dask cluster."""

from pp_lineid.fleet.job import estimate_fleet
from pp_lineid.fleet.summary import FleetResult

__all__ = ["FleetResult", "estimate_fleet"]
