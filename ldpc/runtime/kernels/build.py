"""Compiles every kernel of the project into one library per instruction set.

Installation runs this. `python -m ldpc.runtime.kernels.build` repeats it in place, compiling only
what changed. CXX names the compiler, and CXXFLAGS adds flags. Imports only the standard library.
"""

import argparse
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
_HANDLER = HERE / "handler.cc"  # the one source that sees XLA, shared by all the libraries

# Separate libraries keep wide instructions out of any inline function that the baseline shares.
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]

_FLAGS = ["-std=c++17", "-O2", "-fPIC", "-pthread", "-fvisibility=hidden", "-Wall", "-Wextra"]
_FLAGS += ["-ffp-contract=fast", "-fno-math-errno", f"-I{ROOT}"]


def _xla_headers() -> Path:
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("the kernels need the headers of jaxlib; install it first")
    return Path(spec.origin).parent / "include"


def _with_headers(source: Path) -> list[Path]:
    """`source` and the headers of the project and of XLA that it includes, however indirectly."""
    found, roots = [source], (ROOT, _xla_headers())
    for path in found:
        names = re.findall(r'^#include "(.+)"', path.read_text("utf-8"), re.MULTILINE)
        headers = [root / name for name in names for root in roots]
        found += [header for header in headers if header.exists() and header not in found]
    return found


def _produce(command: list[str], output: Path) -> None:
    """Run the compiler, then swap its output in whole: other processes may have it loaded."""
    with tempfile.TemporaryDirectory(dir=output.parent, prefix=".") as folder:
        draft = Path(folder, output.name)
        subprocess.run([*command, "-o", str(draft)], check=True)
        draft.replace(output)


def _compile(command: list[str], source: Path, cache: Path) -> str:
    """The object file of `source`, kept under a digest of all that went into it."""
    texts = [repr(command).encode(), *(path.read_bytes() for path in _with_headers(source))]
    output = cache / f"{source.stem}-{hashlib.sha256(b''.join(texts)).hexdigest()[:16]}.o"
    if not output.exists():
        _produce([*command, "-c", str(source)], output)
    return str(output)


def build(destination: Path, cache: Path, names: list[str] | None = None) -> None:
    """Write the libraries of the instruction sets `names`, by default all, to `destination`.

    Raises OSError if there is no compiler, and CalledProcessError if it fails.
    """
    command = shlex.split(os.environ.get("CXX") or "c++") + _FLAGS
    command += shlex.split(os.environ.get("CXXFLAGS", ""))
    sources = [
        path for name in ("ldpc", "mpmht_jax") for path in sorted((ROOT / name).rglob("*.cc"))
    ]
    sources.remove(_HANDLER)
    for folder in (destination, cache):
        folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        with_xla = [*command, "-isystem", str(_xla_headers())]
        handler = pool.submit(_compile, with_xla, _HANDLER, cache)
        jobs = {
            name: [pool.submit(_compile, command + flags, source, cache) for source in sources]
            for name, flags in INSTRUCTION_SETS.items()
            if names is None or name in names
        }
    objects = {name: [job.result() for job in (handler, *jobs[name])] for name in jobs}
    # The baseline comes last, since the loader takes it as the sign that the rest are there.
    for name in reversed(objects):
        _produce([*command, "-shared", *objects[name]], destination / f"libkernels_{name}.so")


def main() -> None:
    """Rebuild in place."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=INSTRUCTION_SETS, help="instruction sets")
    parser.add_argument("--out", type=Path, default=HERE, help="folder for the libraries")
    options = parser.parse_args()
    try:
        build(options.out, HERE / "__pycache__", options.only)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"the kernels were not built: {error}")


if __name__ == "__main__":
    main()
