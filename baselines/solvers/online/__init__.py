"""Planning over time: for a forecast, for the past, and in hindsight."""
