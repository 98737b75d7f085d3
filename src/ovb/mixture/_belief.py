from ovb.mixture._subject import FixedClusters as Population  # noqa: F401  ALIAS
