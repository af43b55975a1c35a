"""What a finished fit is worth, and what it says about the meters."""
