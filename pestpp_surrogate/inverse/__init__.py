"""The likelihood, randomized minimization and the plan for the budget. Arrays only."""
