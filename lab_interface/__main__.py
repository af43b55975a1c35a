"""`python -m lab_interface`, for where the scripts folder is not on the PATH."""

from lab_interface.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
