"""What every layer shares: array types, locks, and the way in which warnings are issued."""
