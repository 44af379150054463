"""Compile the kernel into one shared library: python tools/build_kernel.py [--sanitise] [OUTPUT].

An install runs this through `tools/hatch_hook.py`. Objects are kept in `build/`, by a hash of all
that they are made from, so a second build compiles only what has changed.
"""

import argparse
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ROOT / "jaxfuse" / "_engine" / "native" / "src"
LIBRARY = SOURCES.parent / "libjaxfuse.so"
OBJECTS = ROOT / "build" / "kernel"

COMMON = "-std=c++20 -fPIC -fvisibility=hidden -fno-math-errno -fno-strict-aliasing -pthread"
WARNINGS = "-Wall -Wextra -Wno-psabi"
SANITISERS = "-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -DJAXFUSE_SELDOM"
# In the order of linking, so that code which several of them share is the oldest processor's.
INSTRUCTIONS = {
    "baseline": "",
    "avx2": "-mavx2 -mfma",
    "avx512": "-mavx2 -mfma -mavx512f -mavx512vl -mavx512dq",
}
ZIG_PROCESSORS = {"avx2": "-mcpu=x86_64_v3", "avx512": "-mcpu=x86_64_v4"}


class Unit(NamedTuple):
    """A file to compile, with the flags that are its own."""

    source: str
    isa: str = "baseline"
    flags: str = "-O2"


def units() -> list[Unit]:
    found = [Unit(path.relative_to(SOURCES).as_posix()) for path in sorted(SOURCES.glob("*/*.cpp"))]
    listed = (SOURCES / "variants.def").read_text()
    for isa, arithmetic, size in re.findall(
        r"^JAXFUSE_VARIANT\((\w+), (\w+), (\d+)\)", listed, re.M
    ):
        if isa == "baseline" or platform.machine().lower() in ("x86_64", "amd64"):
            # Fusing a product into a sum would spoil the exact sums of double-double.
            fusing = "off" if "wide" in arithmetic else "fast"
            defined = f"-DJAXFUSE_ARITHMETIC={arithmetic} -DJAXFUSE_SIZE={size}"
            effort = (
                "-O1 -DJAXFUSE_SELDOM" if isa == "baseline" and arithmetic != "plain" else "-O2"
            )
            found.append(Unit("variant.cpp", isa, f"{effort} -ffp-contract={fusing} {defined}"))
    return sorted(found, key=lambda unit: list(INSTRUCTIONS).index(unit.isa))


def xla_headers() -> Path:
    """Found without importing jaxlib, which needs packages that a build does not."""
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise OSError("jaxlib is not installed, and the kernel needs its headers")
    return Path(spec.origin).parent / "include"


def compiler() -> list[str]:
    """The one that CXX names, or else the system's, or else Zig's."""
    if given := os.environ.get("CXX") or system_compiler():
        return shlex.split(given)
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "c++"]
    raise OSError("no C++ compiler was found, and neither was the package ziglang")


def system_compiler() -> str | None:
    """A compiler on the path that has the C++ which the kernel is written in."""
    probe = (
        "#include <pthread.h>\n#include <span>\nenum class E { a };\n"
        "typedef double V __attribute__((vector_size(16)));\n"
        "V f(V v) { using enum E; return __builtin_shufflevector(v, v, 1, 0); }\n"
        "#if defined(__clang__) && __clang_major__ < 16\n#error\n#endif"
    )
    for name in filter(shutil.which, ("c++", "g++", "clang++")):
        command = [name, "-std=c++20", "-fsyntax-only", "-x", "c++", "-"]
        if subprocess.run(command, input=probe.encode(), capture_output=True).returncode == 0:
            return name
    return None


def build(output: Path = LIBRARY, extra: Sequence[str] = ()) -> None:
    """Raises OSError, with the compiler's words, if it fails. CXXFLAGS adds more flags."""
    try:
        _build_with(compiler(), output, [*extra, *shlex.split(os.environ.get("CXXFLAGS", ""))])
    except subprocess.CalledProcessError as error:
        raise OSError(f"{shlex.join(error.cmd)} failed:\n{error.stderr}") from None


def _build_with(compiler: list[str], output: Path, extra: Sequence[str]) -> None:
    OBJECTS.mkdir(parents=True, exist_ok=True)
    is_zig = "ziglang" in compiler
    # Zig's own default is the processor that it runs on.
    instructions = {"baseline": "-mcpu=baseline"} | ZIG_PROCESSORS if is_zig else INSTRUCTIONS
    includes = ["-I", str(SOURCES), "-isystem", str(xla_headers())]

    interface = (xla_headers() / "xla" / "ffi" / "api" / "c_api.h").read_bytes()

    def compiled(unit: Unit) -> Path:
        flags = (
            f"{COMMON} {WARNINGS} -ftree-vectorize {instructions[unit.isa]} {unit.flags}".split()
        )
        flags += [*(["-g0"] if is_zig else []), *extra]
        digest = hashlib.sha256(repr((compiler[-1], flags)).encode() + interface)
        for path in sorted(_included(unit.source)):
            digest.update((SOURCES / path).read_bytes())
        target = OBJECTS / f"{digest.hexdigest()[:24]}.o"
        if not target.exists():
            partial = target.with_suffix(f".{os.getpid()}.o")
            _run(
                [*compiler, *flags, *includes, "-c", str(SOURCES / unit.source), "-o", str(partial)]
            )
            partial.replace(target)
        return target

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        objects = list(pool.map(compiled, units()))
    partial = output.with_suffix(f".{os.getpid()}.so")
    link = [*compiler, "-shared", "-pthread", *instructions["baseline"].split(), *extra]
    _run([*link, *(["-s"] if is_zig else []), *map(str, objects), "-o", str(partial)])
    partial.replace(output)  # A process that has the old library open keeps it.


def _included(source: str) -> set[str]:
    """This file, and those of the kernel that it includes, directly or not."""
    found, waiting = set(), [source]
    while waiting:
        if (name := waiting.pop()) not in found and (SOURCES / name).exists():
            found.add(name)
            waiting += re.findall(r'#include "(.+)"', (SOURCES / name).read_text())
    return found


def _run(command: list[str]) -> None:
    subprocess.run(command, check=True, capture_output=True, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile jaxfuse's kernel.")
    parser.add_argument("output", nargs="?", type=Path, default=LIBRARY)
    parser.add_argument("--sanitise", action="store_true", help="check addresses and behaviour")
    arguments = parser.parse_args()
    try:
        build(arguments.output, ["-Werror", *(SANITISERS.split() if arguments.sanitise else [])])
    except OSError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
