import subprocess
import sys

WITHOUT_THE_TABLE = """
import sys, types
import jax

name = "jax._src.tree_util"
newer = types.ModuleType(name)
vars(newer).update({key: value for key, value in vars(sys.modules[name]).items() if key != "_registry"})
sys.modules[name] = newer

import spectrajax as sj

assert sj.baseline.shipped_resunet().recipe
assert not hasattr(newer, "_registry")
"""


def test_shipped_weights_load_under_a_jax_without_the_table_that_flax_imports():
    subprocess.run([sys.executable, "-c", WITHOUT_THE_TABLE], check=True)
