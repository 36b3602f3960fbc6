"""The parts of `fyke demo`: a payment stream, a throwaway server, and what the terminal shows."""
