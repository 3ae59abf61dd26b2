"""The command `worth`: how the sd of forecasts would change with other data.

The package is not named `worth`, which is the public function.
"""
