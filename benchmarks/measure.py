"""Time and peak memory of one call, in a process of its own, and tables of them. Needs Linux."""

import argparse
import multiprocessing
import re
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Measured:
    seconds: float
    megabytes: float
    #: What the call returned, or None and why not.
    value: Any
    failure: str = ""


def _resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _child(pipe, call, warm_up):
    warnings.simplefilter("ignore")
    try:
        warm_up()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, times, peak = _resident("VmRSS"), [], None
        while len(times) < 9 and sum(times) < 2:
            began = time.perf_counter()
            value = call()
            times.append(time.perf_counter() - began)
            peak = _resident("VmHWM") - before if peak is None else peak
        pipe.send(Measured(min(times), peak, value))
    except Exception as error:
        pipe.send(Measured(float("nan"), float("nan"), None, f"failed: {type(error).__name__}"))


def measure(call, warm_up=lambda: None, limit=120):
    """The best of up to nine runs within two seconds, and the first run's added memory."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, call, warm_up))
    process.start()
    late = Measured(float("nan"), float("nan"), None, f"over {limit} s")
    measured = ours.recv() if ours.poll(limit) else late
    process.kill()
    process.join()
    return measured


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def run_parts(parts, description, takes_folder=False):
    """Call the functions that the command line names, or all of them, with its folder if any."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    if takes_folder:
        parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    arguments = parser.parse_args()
    folders = [arguments.folder] if takes_folder else []
    warnings.simplefilter("ignore")
    for name in arguments.parts or by_name:
        print(f"\n{name}\n")
        by_name[name](*folders)
