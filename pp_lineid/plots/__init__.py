"""The report's figures. Each function draws into `ax`, or into a new pyplot figure, and returns the axes."""

from pp_lineid.plots.charts import plot_impedances, plot_paths, plot_residuals
from pp_lineid.plots.network import plot_network

__all__ = ["plot_impedances", "plot_network", "plot_paths", "plot_residuals"]
