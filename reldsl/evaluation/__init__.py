"""The only door to the user's model: responses, store, simulators, executors."""
