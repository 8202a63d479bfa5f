"""Johnson-Lindenstrauss projections: operators, kernels, choice of method and distortion."""
