"""The model's own error: its shapes, their sizes, and what it means for fits and forecasts."""
