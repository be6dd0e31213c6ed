"""The parts of the network `fewshot`: a path for each kind of response, and its corrector."""
