from typer import Exit

import ctrecon
from ctrecon.cli.display import print_table


def command() -> None:
    """Check each projector on each device, and list the DICOM decoders."""
    found = ctrecon.doctor()
    print_table(
        [
            {
                "projector": check.name,
                "adjoint error": f"{check.adjoint_error:.0e}",
                "scale error": f"{check.scale_error:.0e}",
                "shift, detectors": f"{check.shift_detectors:.3f}",
                "ms a pair": f"{check.milliseconds:.1f}",
                "verdict": check.problem or "ok",
            }
            for check in found.projectors
        ]
    )
    print()
    print_table(
        [
            {"DICOM compression": name, "decoders": ", ".join(plugins) or "none"}
            for name, plugins in found.decoders.items()
        ]
    )
    if found.unused_gpu:
        print(f"\nFault: {found.unused_gpu}")
    elif all(" on cpu" in check.name for check in found.projectors):
        print("\nNo GPU was found, so ctrecon will use the processor.")
    raise Exit(0 if found.healthy else 1)
