"""Training a sampler against plane waves in the equation's weak form. Nothing here sees a reference answer."""
