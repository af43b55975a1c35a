"""What a study could reach, before any reading is taken."""
