"""Stands in for the NVIDIA driver alone, so that the real CuPy and its real libraries run as far as they can."""

import sys


def install():
    import cupy

    answers = {
        "getDeviceCount": lambda: 1,
        "getDevice": lambda: 0,
        "getDeviceProperties": lambda device: {"name": b"Stand-in A100", "major": 8, "minor": 0},
        "memGetInfo": lambda: (2**35, 2**35),
        "deviceGetAttribute": lambda attrib, device: 0,
        "driverGetVersion": lambda: 13000,
    }
    for name, answer in answers.items():
        setattr(cupy.cuda.runtime, name, answer)


if __name__ == "__main__":
    from gpuargo.cli import main

    install()
    sys.argv[0] = "gpuargo"
    main()
