"""How the sd of forecasts would change with other data, by a linear Gaussian update."""
