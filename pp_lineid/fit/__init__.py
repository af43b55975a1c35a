"""The joint fit of impedances and states behind `wls` and `wlav`. It sees arrays only."""
