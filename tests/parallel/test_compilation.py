import os
import subprocess
import sys

SCRIPT = """
import jax, warnings
from data_pipeline.cache import cache_folder
from jaxsz.parallel.compilation import keep_compiled_programs

warnings.simplefilter("error")
keep_compiled_programs()
double = jax.jit(lambda x: 2 * x)
double(1.0)
(entry,) = (cache_folder() / "compiled").glob("*-cache")
size = entry.stat().st_size
entry.write_bytes(entry.read_bytes()[: size // 4])
jax.clear_caches()
assert double(1.0) == 2 and entry.stat().st_size > size // 2
"""


def test_a_torn_compiled_program_is_written_again(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["JAXSZ_CACHE"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)
