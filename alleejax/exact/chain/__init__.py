"""From a model to the generator of its Markov chain, on given states."""
