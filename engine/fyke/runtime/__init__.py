"""What keeps queries up to date: registration, scheduling, shared scans, budgets and problems."""
