"""The entry points: validate, pick the engine, label the result."""
