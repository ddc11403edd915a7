"""Turns a column of times, rounded and perhaps with gaps, into a rate and sample numbers."""

import numpy as np

#: The seconds in each unit of time.
TIME_UNITS = {
    name: seconds
    for seconds, names in {
        60.0: "min minutes",
        1.0: "s sec secs second seconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-9: "ns nanoseconds",
    }.items()
    for name in names.split()
}
# The rates at which an ECG may be sampled span less than a factor of 1000, so one unit fits.
_SLOWEST, _FASTEST = 25, 20_000
RATE_TOLERANCE = 0.01
_MOST_MISSING = 20_000_000
ASK_FOR_RATE = "Give the samples per second as `rate` (--rate)."


def place_rows(
    times: np.ndarray, unit: float | None, lines: list[int], rate: float | None, is_stated: bool
) -> tuple[float, np.ndarray]:
    """The rate, and each row's sample number.

    ``unit`` is in seconds, where the file gives it. If ``is_stated``, the file gave ``rate`` too.
    """
    steps = np.diff(times)
    if np.isnan(times).any():
        raise ValueError(
            f"line {lines[np.isnan(times).argmax()]} has no time. Add it, or remove it."
        )
    if (steps < 0).any():
        raise ValueError(
            f"the time goes backwards on line {lines[(steps < 0).argmax() + 1]}. "
            "Sort the rows by time, and keep one recording in a file."
        )
    # Rounding makes the steps differ, so a gap is a step well above nearly all others.
    longest = np.quantile(steps[steps > 0], 0.9, method="lower")
    is_gap = steps > 1.5 * longest
    step = steps[~is_gap].mean()
    if steps[is_gap].sum() > _MOST_MISSING * step:
        raise ValueError(
            f"the time jumps far ahead on line {lines[steps.argmax() + 1]}. Split the file there."
        )
    numbers = np.r_[0, np.cumsum(np.where(is_gap, np.round(steps / step), 1))].astype(np.int64)
    elapsed = times - times[0]
    step, start = np.polyfit(numbers, elapsed, 1)
    errors = np.abs(elapsed - start - step * numbers)
    counts_samples = unit is None and np.all(steps[~is_gap] == 1)
    unit = unit or _plausible_unit(step)
    if counts_samples or unit is None:
        if rate is None:
            raise ValueError(
                f"its time goes up by {step:.3g} a row, in a unit that it does not name. "
                f"{ASK_FOR_RATE} Or name the unit in the header, as in `time (ms)`."
            )
        return rate, numbers
    if errors.max() > longest:
        if rate is None:
            raise ValueError(
                f"its times are not evenly spaced, least so on line {lines[errors.argmax()]}. "
                f"Resample it. Or, if only the clock is uneven: {ASK_FOR_RATE}"
            )
        numbers, step = np.arange(len(times)), steps.mean()
    own_rate, uncertainty = 1 / (step * unit), 2 * errors.max() / elapsed[-1] + 1e-9
    if rate is None:
        return simplest(own_rate, uncertainty), numbers
    if abs(rate / own_rate - 1) > RATE_TOLERANCE + min(uncertainty, longest / elapsed[-1]):
        source = "the rate that it states" if is_stated else "`rate` (--rate)"
        raise ValueError(
            f"its times give {own_rate:.5g} Hz, but {source} is {rate:g} Hz. "
            "Leave out the rate, or remove the time column if that is wrong."
        )
    return rate, numbers


def is_plausible(rate: float) -> bool:
    return _SLOWEST < rate < _FASTEST


def _plausible_unit(step: float) -> float | None:
    fitting = (unit for unit in (1, 1e-3, 1e-6, 1e-9) if is_plausible(1 / (step * unit)))
    return next(fitting, None)


def simplest(rate: float, uncertainty: float) -> float:
    """The rate with the fewest decimals that the times allow: 360 rather than 360.0003."""
    rounded = (round(float(rate), digits) for digits in range(10))
    return next((simple for simple in rounded if abs(simple / rate - 1) <= uncertainty), rate)
