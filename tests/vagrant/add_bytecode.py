"""add_bytecode.py WHEEL...: add bytecode to each wheel, as an emulated guest compiles slowly."""

import py_compile
import sys
import tempfile
import zipfile
from importlib.util import cache_from_source

UNCHECKED = py_compile.PycInvalidationMode.UNCHECKED_HASH  # pip gives the sources new dates

for path in sys.argv[1:]:
    with zipfile.ZipFile(path, "a") as wheel, tempfile.TemporaryDirectory() as folder:
        for name in wheel.namelist():
            if name.endswith(".py") and "/tests/" not in name and ".data/" not in name:
                source = wheel.extract(name, folder)
                if code := py_compile.compile(source, invalidation_mode=UNCHECKED, quiet=2):
                    wheel.write(code, cache_from_source(name))
