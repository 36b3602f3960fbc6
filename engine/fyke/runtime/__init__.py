"""What keeps queries up to date: their lives, their scheduling, and their budgets."""
