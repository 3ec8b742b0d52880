"""The only door to the user's model: evaluator, store, simulators, executors."""
