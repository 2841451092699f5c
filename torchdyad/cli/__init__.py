"""The command line. Flags, configs and input files are checked before torch is loaded."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from torchdyad.cli.arguments import parse
from torchdyad.messages import Forewarning, InputError, Notice
from torchdyad.options.flags import as_flags


def program() -> None:
    """The installed command. Collecting garbage while torch loads, and at the exit, costs a second."""
    gc.set_threshold(200_000, 50, 1000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        command, settings = parse(sys.argv[1:] if arguments is None else list(arguments))
        # The commands print each notice once, with the results.
        with warnings.catch_warnings(action="ignore", category=Notice):
            warnings.simplefilter("always", Forewarning)
            warnings.showwarning = lambda message, *_, **__: print(
                as_flags(str(message)), file=sys.stderr, flush=True
            )
            importlib.import_module(f"torchdyad.cli.{command}").run(settings)
    except InputError as error:
        print(f"torchdyad: {as_flags(' '.join(str(error).splitlines()))}", file=sys.stderr)
        return 2
    except MemoryError:
        print("torchdyad: out of memory. Name fewer columns, or lower --tile_size.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        print(f"\ntorchdyad: interrupted. {interrupt}".rstrip(), file=sys.stderr)
        return 130
    return 0
