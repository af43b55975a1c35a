"""Two-stage LinDistFlow, solved centrally by `lindistflow` or by the agents of `admm`."""
