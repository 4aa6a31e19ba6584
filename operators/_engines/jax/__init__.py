"""The engine for JAX. Importing its modules imports JAX."""
