"""Series of counts as hidden Markov chains: their likelihood, true sizes and forecasts."""
