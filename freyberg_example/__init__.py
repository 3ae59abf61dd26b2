"""The aquifer of Freyberg (1988), as Wang and Tartakovsky (2024) use it, ready for PEST++."""
