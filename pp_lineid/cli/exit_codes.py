"""What a script may test for."""

DONE, BAD_INPUT, NOT_ALL_WRITTEN, INTERRUPTED = 0, 1, 3, 130
EXIT_CODES = (
    "exit codes: 0 done; 1 bad input, and nothing changed; 2 wrong usage; "
    "3 the estimate was not good enough to write, or a feeder of the fleet failed"
)
