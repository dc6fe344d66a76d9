"""One entry of exp(Qt) for rates that do not change, by inverting its Laplace transform."""
