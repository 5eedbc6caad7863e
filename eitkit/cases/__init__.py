"""The papers' experiments, as functions. The notebooks call them and draw."""
