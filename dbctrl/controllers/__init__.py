"""Controllers: analytic laws, the quantum filter and neural policies."""
