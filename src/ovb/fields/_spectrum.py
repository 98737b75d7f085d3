from ovb.fields._layout import squared  # noqa: F401  ALIAS
