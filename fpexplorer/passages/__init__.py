"""When and where paths are absorbed: from the backward equation in one variable, and else from simulated paths."""
