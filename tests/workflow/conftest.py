import sys
from pathlib import Path

import pytest
import yaml
from snakemake.utils import update_config

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "workflow/scripts"))


@pytest.fixture
def config():
    """The quick config, on top of the full one."""
    settings = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    update_config(settings, yaml.safe_load((ROOT / "config/quick.yaml").read_text()))
    return settings
