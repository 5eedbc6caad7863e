"""The loop, the step rules, and one module for each method. `eitkit.inverse` exports them."""
