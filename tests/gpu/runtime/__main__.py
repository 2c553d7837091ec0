"""Run a Python script, or a module, with the real CuPy over the mock of CUDA."""

import argparse
import runpy
import sys

from gpuloc.device.memory import parse_size
from tests.gpu import runtime

parser = argparse.ArgumentParser(prog="python -m tests.gpu.runtime", description=__doc__)
parser.add_argument("--memory", default="40GB", help="of each GPU (default: 40GB)")
parser.add_argument("--gpus", type=int, default=1, help="how many there are (default: 1)")
parser.add_argument("-m", dest="is_module", action="store_true", help="TARGET names a module")
parser.add_argument("target", metavar="TARGET")
parser.add_argument("arguments", nargs=argparse.REMAINDER)
options = parser.parse_args()

sys.argv = [options.target, *options.arguments]
with runtime.gpus(*[parse_size(options.memory)] * options.gpus):
    (runpy.run_module if options.is_module else runpy.run_path)(options.target, run_name="__main__")
