"""The commands' compilation cache, which only ever saves time."""

import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def use_cache() -> None:
    """Keep compiled programs in the user's cache folder, if it can be written."""
    import jax

    folder = _folder()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        # JAX writes a program and then its time. With one time missing, it stores nothing more.
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and name.removesuffix("cache") + "atime" not in names:
                (folder / name).unlink(missing_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", 2**30)
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def drop_unreadable(warning: str) -> bool:
    """Delete the programs that `warning` calls damaged, which JAX would never replace."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or not (found := _UNREADABLE.match(warning)):
        return False
    with suppress(OSError):
        for file in _folder().glob(f"{found[1]}-*-cache"):
            file.unlink()
    return True


def _folder() -> Path:
    return platformdirs.user_cache_path("mpmht-jax") / "compiled"
