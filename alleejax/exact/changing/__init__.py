"""The exact methods under `Catastrophes`, `Switching` and `Stages`."""
