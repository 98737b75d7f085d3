from ovb.fields._work import Smoother  # noqa: F401  ALIAS
