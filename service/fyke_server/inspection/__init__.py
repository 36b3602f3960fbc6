"""For `fyke inspect`: read the first records, guess a mapping, and try it on them."""
