"""A server or a container compiles nothing once `warm_kernels` has run."""

import subprocess
import sys

# A kernel is reached if it has been called, or if one that is reached names it.
UNREACHED = """
import importlib, inspect, pkgutil
from numba.extending import is_jitted
import adaf.nr, adaf.phy
from adaf.simulation.warmup import warm_kernels

warm_kernels()
packages = (pkgutil.walk_packages(each.__path__, each.__name__ + ".") for each in (adaf.nr, adaf.phy))
modules = [importlib.import_module(found.name) for package in packages for found in package]
kernels = {each for module in modules for each in vars(module).values() if is_jitted(each)}
waiting = [each for each in kernels if each.signatures]
reached = set(waiting)
while waiting:
    function = waiting.pop().py_func
    names, scope = function.__code__.co_names, function.__globals__
    scopes = [scope, *(vars(scope[name]) for name in names if inspect.ismodule(scope.get(name)))]
    named = {own[name] for own in scopes for name in names if is_jitted(own.get(name))}
    waiting += named - reached
    reached |= named
assert reached
print(*sorted(f"{each.__module__}.{each.__name__}" for each in kernels - reached))
"""


def test_the_warm_up_reaches_every_kernel():
    done = subprocess.run([sys.executable, "-c", UNREACHED], stdout=subprocess.PIPE, text=True, check=True)
    assert done.stdout.split() == []
