"""The Rasnik analysis on rendered tunnel pictures: how many it solves, how well, and how fast."""
import math
import subprocess
import sys

from harness import BUILD
from rig import Verdicts

PICTURES = 1000
SLIPPED_PICTURES = 4000
# What the makers' program gave for the same pictures; docs/performance.md says how it was measured.
MAKERS_RMS_UM = 2.65
MAKERS_TIME_IN_TRANSFORMS = 5.4


def trial(*arguments):
    output = subprocess.check_output([BUILD / "bench/rasnik_trial", *map(str, arguments)],
                                     text=True)
    return [tuple(map(float, line.split())) for line in output.splitlines()]


def main():
    misses, errors, times, transforms = zip(*trial(PICTURES))
    solved = [(miss, error) for miss, error in zip(misses, errors) if not math.isnan(miss)]
    verdicts = Verdicts()
    verdicts.add("Rasnik pictures solved, %", 100 * len(solved) / PICTURES, least=98)
    verdicts.add("Rasnik codes misread", sum(miss > 20 for miss, _ in solved), most=0)
    verdicts.add("Rasnik rms error, um", math.sqrt(sum(m * m for m, _ in solved) / len(solved)),
                 most=MAKERS_RMS_UM / 2, detail=f"the worst is {max(solved)[0]:.2f}")
    verdicts.add("Rasnik truth within three times `error`, %",
                 100 * sum(miss <= 3 * error for miss, error in solved) / len(solved), least=99)
    verdicts.add("Rasnik processor time, beside one Fourier transform of the picture",
                 sum(times) / sum(transforms), most=round(MAKERS_TIME_IN_TRANSFORMS / 5, 2),
                 detail=f"{sum(times) / PICTURES:.2f} ms and {sum(transforms) / PICTURES:.2f} ms")
    wrong = sum(miss > 3 * error for miss, error, *_ in trial("--slip", SLIPPED_PICTURES))
    verdicts.add("Rasnik pictures with an early slip that are good and wrong, %",
                 100 * wrong / SLIPPED_PICTURES, most=5)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
