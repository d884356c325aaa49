"""Compiles launches for GPUs that need not be there, and prints what each takes of a thread. It reads them as JSON."""

import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget

from torch_admm.kernels.cuda.launching import KERNELS

CAPABILITIES = (80, 90)


def usage(name, arguments, capability):
    """`arguments` has a type for each variable, and a value for each constant."""
    importlib.import_module(f"torch_admm.kernels.cuda.{name.partition('.')[0]}")
    kernel = KERNELS[name]
    given = dict(zip(inspect.signature(kernel.compiled.fn).parameters, arguments, strict=True))
    types = {key: value for key, value in given.items() if isinstance(value, str)}
    constants = {key: value for key, value in given.items() if key not in types}
    if "constexprs" in inspect.signature(triton.compiler.ASTSource).parameters:
        types |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(kernel.compiled, types, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=kernel.options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(compiled.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        text = subprocess.run([tool, "--dump-resource-usage", file.name], capture_output=True, text=True, check=True)
    found = {key.lower(): int(re.search(rf"\b{key}:(\d+)", text.stdout)[1]) for key in ("REG", "STACK", "LOCAL")}
    return found | {"shared": compiled.metadata.shared, "tf32": ".tf32" in compiled.asm["ptx"]}


if __name__ == "__main__":
    for name, arguments in json.load(sys.stdin):
        for capability in CAPABILITIES:
            variant = [arguments[0], *(value for value in arguments if not isinstance(value, str))]
            print(json.dumps([name, variant, capability, usage(name, arguments, capability)]), flush=True)
