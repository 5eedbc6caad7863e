"""The command line. It imports nothing heavy until a command runs."""

import argparse
import atexit
import gc
import re
import sys
from collections.abc import Sequence
from typing import Any

from eitkit import __version__
from eitkit.common.collector import collector_paused


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for any failure, and 2 for wrong usage."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    if options["command"] == "lungs" and bool(options["file"]) == options["demo"]:
        parser.error("lungs needs either recordings or --demo")
    if options["command"] == "lungs" and options["file"] and not options["setup"]:
        parser.error("lungs needs --setup: chest-adult, chest-neonate, chest-pig or your own")
    if options.get("demo") and (options["variable"] or options["frame_rate"] is not None):
        parser.error("--demo reads no file, so it takes neither --variable nor --frame-rate")
    for stream in (sys.stdout, sys.stderr):  # a console's code page may lack Ω or a file's name
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    try:
        with collector_paused():
            import matplotlib

            if options["command"] != "watch":  # no other opens a window
                matplotlib.use("Agg")
            from eitkit.cli import commands

            if arguments is None:  # the process is ours, and its modules last until it ends
                gc.freeze()
                atexit.register(gc.freeze)
        return getattr(commands, options.pop("command"))(**options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"eitkit: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("eitkit: interrupted; the files that were finished are whole.", file=sys.stderr)
        return 130


def _grid(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, re.split("[x×,]", text.lower())))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give N or NZxNYxNX, not {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eitkit", description="Electrical impedance tomography.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"eitkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )

    setup: dict[str, Any] = {
        "metavar": "NAME_OR_FILE",
        "help": "disk, kit4, ktc2023, pail, pail-zigzag, chest-adult, chest-neonate, chest-pig, "
        "or a set-up file (.toml)",
    }
    demo = command("demo", "simulate a phantom, reconstruct it, and draw both")
    demo.add_argument("--out", default="out", metavar="DIR", help="the output folder; default: out")

    images = command("reconstruct", "write an image and an archive for each measurement file")
    images.add_argument("data", nargs="+", metavar="DATA", help="files, or Sciospec folders")
    images.add_argument("--setup", required=True, **setup)
    images.add_argument(
        "--grid",
        type=_grid,
        metavar="N",
        help="add an N×N image to the archive, or a volume as NZxNYxNX; also a recording's frames",
    )
    images.add_argument(
        "--also",
        action="append",
        choices=["html", "nifti", "vtu", "xdmf"],
        help="also write a 3D view that can be turned, a volume, or a file for ParaView, of "
        "which xdmf holds all frames of a recording; give it again for more",
    )
    images.add_argument(
        "--segment", action="store_true", help="also fit objects of constant conductivity"
    )
    images.add_argument(
        "--method",
        choices=["pdipm", "ripgn", "mlsqr", "gauss-newton", "linear", "dbar", "backprojection"],
        help="default: pdipm, which is total variation; linear for a recording",
    )
    images.add_argument(
        "--fit",
        action="append",
        choices=["outline", "depth", "regions", "level"],
        help="also estimate a 2D body's outline or depth, each region's background, or one factor "
        "on the background; give it again for more",
    )
    images.add_argument(
        "--background",
        action="append",
        metavar="[REGION=]VALUE",
        help="the conductivity in S/m before any change: one value, or give it for each region",
    )
    images.add_argument(
        "--within",
        action="append",
        metavar="REGION",
        help="only this region may change; give it again for more",
    )
    images.add_argument(
        "--temporal",
        choices=["kalman", "smoother", "total variation"],
        type=lambda name: name.replace("-", " "),
        help="a prior in time, for a recording",
    )
    images.add_argument(
        "--timing",
        choices=["patterns", "readings"],
        help="correct a recording for these being taken one after the other",
    )

    watch = command("watch", "image frames as they arrive")
    watch.add_argument(
        "source", metavar="FILE|FOLDER|-", help="what the device writes to; - for standard input"
    )
    watch.add_argument("--setup", required=True, **setup)
    watch.add_argument("--grid", type=int, metavar="N", help="N×N images; default: 64")
    watch.add_argument("--temporal", choices=["kalman"], help="a prior in time")
    watch.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="end when no frame has come for so long"
    )
    watch.add_argument(
        "--out", default="out", metavar="DIR", help="the output folder; default: out"
    )
    baseline = watch.add_mutually_exclusive_group()
    baseline.add_argument(
        "--reference-frames",
        type=int,
        metavar="N",
        help="take the mean of the first N frames as the reference; default: 10",
    )
    for referenced in (images, baseline):
        referenced.add_argument(
            "--reference", metavar="FILE", help="a measurement of the same body before the change"
        )
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    for imaging in (images, watch):
        imaging.add_argument("--square", help="give the grid square pixels", **switch)
        imaging.add_argument(
            "--z", type=float, metavar="M", help="the height of a 3D recording's plane"
        )
        imaging.add_argument("--alpha", type=float, help="the prior's weight; found if left out")
        imaging.add_argument(
            "--movement", help="let electrodes and outline move, in linear images", **switch
        )

    phase = images.add_argument_group("phase and frequency")
    phase.add_argument("--complex", dest="with_phase", help="image the permittivity too", **switch)
    phase.add_argument(
        "--joint-edges", help="as --complex, with edges that both images share", **switch
    )
    phase.add_argument(
        "--background-phase",
        type=float,
        metavar="DEGREES",
        help="as --complex, for a background of this phase; any other common phase is the "
        "instrument's",
    )
    phase.add_argument(
        "--frequency",
        type=float,
        metavar="HZ",
        help="which of a file's frequencies to read; default: the lowest",
    )
    phase.add_argument(
        "--reference-frequency",
        type=float,
        metavar="HZ",
        help="image the difference from this frequency of the same file, or of --reference",
    )
    phase.add_argument("--rescale", help="--reference is the body at another frequency", **switch)

    lungs = command("lungs", "write a report on the breathing in each chest's recording")
    lungs.add_argument("file", nargs="*", metavar="FILE", help="devices' recordings")
    lungs.add_argument("--demo", action="store_true", help="simulate a breathing chest instead")
    lungs.add_argument(
        "--together",
        action="store_true",
        help="one subject: one reference, lung region and colour scale; steps in one file",
    )
    pressure: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "P"}
    lungs.add_argument("--peep", help="as --together, with each step's PEEP in cmH₂O", **pressure)
    lungs.add_argument(
        "--driving-pressure",
        help="the plateau less PEEP: for each step, or one for all",
        **pressure,
    )
    lungs.add_argument("--start", type=float, metavar="S", help="the first second to analyse")
    lungs.add_argument("--end", type=float, metavar="S", help="the last second to analyse")
    lungs.add_argument(
        "--lung-region", metavar="FILE", help="32×32 pixels with 1 in the lungs, as .npy or text"
    )
    lungs.add_argument("--arrays", action="store_true", help="save the images and curves for NumPy")
    lungs.add_argument("--setup", **setup)
    lungs.add_argument(
        "--frame-rate", type=float, metavar="HZ", help="frames per second; overrules the file's"
    )
    lungs.add_argument(
        "--mirrored", action="store_true", help="the electrodes count toward the subject's right"
    )
    lungs.add_argument(
        "--out", default="out", metavar="DIR", help="the output folder; default: out"
    )

    for screening in (images, watch, lungs):
        screening.add_argument(
            "--no-screen",
            dest="screen",
            action="store_false",
            default=None,
            help="take the readings exactly as given: leave none out, and refuse none",
        )

    inspect = command(
        "inspect", "report what a file holds, which protocol fits it, and what is bad"
    )
    inspect.add_argument("file", metavar="FILE", help="a measurement")
    inspect.add_argument("--setup", default="disk", **setup)

    for reader in (images, watch, inspect, lungs):
        reader.add_argument("--variable", metavar="NAME", help="the array or sheet to read")

    simulate = command("simulate", "write a data set of random phantoms, or resume one")
    simulate.add_argument("--setup", required=True, **setup)
    simulate.add_argument(
        "--count", "-n", type=int, required=True, metavar="N", help="how many samples"
    )
    simulate.add_argument("--like", metavar="FILE", help="take the protocol from this measurement")
    simulate.add_argument("--seed", type=int, help="default: 0")
    simulate.add_argument(
        "--grid", type=int, nargs="+", metavar="N", help="N×N images, or NZ NY NX; default: 64"
    )
    simulate.add_argument("--hdf5", metavar="FILE", help="also write all samples to this one file")
    simulate.add_argument(
        "--trust",
        action="store_true",
        help="run the Python file that the set-up names for phantoms",
    )

    for batch in (images, simulate):
        batch.add_argument("--out", required=True, metavar="DIR", help="the output folder")
        batch.add_argument(
            "--workers", type=int, metavar="N", help="processes; default: one per core"
        )
        batch.add_argument("--cluster", metavar="ADDRESS", help="run on this Dask scheduler")
    return parser
