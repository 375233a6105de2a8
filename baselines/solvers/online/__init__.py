"""Planning over the slots of a trace: on a forecast, once from the past, or in hindsight."""
