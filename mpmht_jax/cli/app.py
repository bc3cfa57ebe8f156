"""The command group, and the one place where errors become messages."""

import re
import warnings
from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli.benchmark import benchmark
from mpmht_jax.cli.compare import compare
from mpmht_jax.cli.decode import decode
from mpmht_jax.cli.detect import detect
from mpmht_jax.cli.diagnose import diagnose
from mpmht_jax.cli.distil import distil
from mpmht_jax.cli.folders import merge, plot
from mpmht_jax.cli.imports import import_files, own_failure
from mpmht_jax.cli.parsing import Command
from mpmht_jax.cli.rates import ber, bler
from mpmht_jax.cli.runtime import all_hosts, escape_missing_characters, start
from mpmht_jax.cli.study import run
from mpmht_jax.cli.sweep import sweep
from mpmht_jax.cli.train import train
from mpmht_jax.cli.vectors import vectors

_INTERRUPTED = 130  # what shells report for Ctrl-C


class _App(Command, click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        escape_missing_characters()
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                with all_hosts(ctx):
                    return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. The same command resumes a saved run or training.", err=True)
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:
            raise  # click ends quietly on this one
        except (ValueError, OSError, MemoryError) as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(str(error).split("\n--------------------")[0]) from None
        except Exception as error:
            own = own_failure(ctx, error)
            full = isinstance(error, RuntimeError) and re.search(
                "RESOURCE_EXHAUSTED|Out of memory", str(error)
            )
            if ctx.params["traceback"] or not (own or full):
                raise
            raise click.ClickException(
                own or "out of memory; use a shorter code, fewer antennas or a smaller --batch"
            ) from None


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    # What one dependency deprecates in another is nothing that a user can act on.
    if not issubclass(category, DeprecationWarning):
        click.echo(f"Warning: {message}", err=True)


@click.group(
    cls=_App,
    commands=[
        compare,
        bler,
        ber,
        sweep,
        train,
        distil,
        diagnose,
        run,
        plot,
        merge,
        detect,
        vectors,
        decode,
        benchmark,
    ],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 100,
    },
)
@click.version_option(package_name="mpmht-jax")
@click.option(
    "--import",
    "imports",
    multiple=True,
    type=lambda path: user_path(path).absolute(),
    metavar="FILE",
    help="First run this Python file, which names parts of your own with mj.register.",
)
@click.option("--distributed", is_flag=True, help="Join the hosts of a Slurm job or TPU slice.")
@click.option("--coordinator", metavar="HOST:PORT", help="Join hosts by hand: that of process 0.")
@click.option("--processes", type=click.IntRange(1), help="With --coordinator: how many there are.")
@click.option("--process-id", type=click.IntRange(0), help="With --coordinator: which this one is.")
@click.option("--traceback", is_flag=True, help="Show where an error arose.")
@click.pass_context
def main(ctx: click.Context, imports: tuple[Path, ...], **_: Any) -> None:
    """Coded MIMO link studies around the multi-pivot detector. Start with `mpmht compare`."""
    if imports:
        start()  # before the file can start JAX's devices in another way
        import_files(ctx, imports)
