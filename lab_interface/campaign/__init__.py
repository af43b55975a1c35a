"""What is done with a guarded bench: checks, a plan, or one setpoint."""
