"""The printed table of a case, and the sentences that describe a run."""

import statistics

from .model import Result, Run

_NOISY_SHARE_OF_CASES = 0.1
# What the plots call a contender, where its own name would need the manual.
_NAMES = {
    "native": "nubin_xp",
    "portable": "nubin_xp with no compiled code",
    "search": "nubin_xp, searching with no table",
    "native/torch": "nubin_xp on a tensor",
    "portable/torch": "nubin_xp on a tensor, with no compiled code",
    "native/jax": "nubin_xp on a JAX array, eager",
    "portable/jax.jit": "nubin_xp under jax.jit",
    "cuda/cupy": "nubin_xp on a CuPy array",
    "portable/cupy": "nubin_xp on a CuPy array, with no kernel",
    "cuda/torch": "nubin_xp on a CUDA tensor",
    "floor": "floor: only casting or reading the data",
    "np.searchsorted": "np.searchsorted, NumPy {numpy}",
    "newer NumPy": "np.searchsorted, NumPy {newer numpy}",
    "np.histogram, no AVX-512": "np.histogram, with AVX-512 switched off",
    "polars": "polars search_sorted",
    "jax.searchsorted": "jnp.searchsorted under jax.jit",
    "lut[x]": "NumPy's table[x]",
    "np.take": "NumPy's table.take(x)",
}


def name_contender(name: str, run: Run) -> str:
    return _NAMES[name].format_map(run.machine["versions"]) if name in _NAMES else name


def format_number(number: float) -> str:
    """Round to two significant digits, or to a whole number from 10 up."""
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}" if number >= 0.01 else "0"


def format_fact(fact: float) -> str:
    return f"{fact:,.0f}" if fact >= 100 else f"{fact:.3g}"


def format_count(count: int) -> str:
    return f"{count // 10**6}M" if count and count % 10**6 == 0 else f"{count:,}"


def format_duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def format_result(result: Result) -> str:
    columns = f"{'time':>9} {'ns/value':>9} {'spread':>6} {'vs best':>8} {'result':>8}"
    lines = [f"  {'':28}{columns} {'build':>9} {'extra MB':>8}"] if result.timings else []
    best = min(
        (each.seconds for name, each in result.timings.items() if name != "floor"), default=1
    )
    for name, timing in sorted(result.timings.items(), key=lambda item: item[1].seconds):
        build = "" if timing.build_seconds is None else format_duration(timing.build_seconds)
        extra = "" if timing.extra_bytes is None else f"{timing.extra_bytes / 1e6:.1f}"
        lines.append(
            f"  {name:28}{format_duration(timing.seconds):>9}"
            f" {result.nanoseconds_a_value(name):9.2f} {timing.spread:6.0%}"
            f" {timing.seconds / best:7.2f}x {timing.dtype:>8} {build:>9} {extra:>8}"
        )
    lines += [f"  {name}: {format_fact(fact)}" for name, fact in result.facts.items()]
    for word, reasons in ("skipped", result.skipped), ("FAILED", result.failed):
        for reason in dict.fromkeys(reasons.values()):
            names = ", ".join(name for name, why in reasons.items() if why == reason)
            lines.append(f"  {word} {names}: {reason}")
    if result.is_noisy:
        lines.append(f"  noisy: it had the CPU for {min(result.cpu_share, 1):.0%} of the time")
    return "\n".join(lines)


def _is_noisy_run(run: Run) -> bool:
    n_noisy = sum(result.is_noisy for result in run.results.values())
    return n_noisy > _NOISY_SHARE_OF_CASES * len(run.results)


def is_doubtful(run: Run) -> bool:
    return run.is_rehearsal or _is_noisy_run(run)


def describe_cpu(run: Run) -> str:
    return f"{run.machine['cpu']}, {run.machine['instruction set']}"


def describe_noise(run: Run) -> str:
    """Say in a sentence or two how far the run's timings can be trusted."""
    if run.is_rehearsal:
        return "This was a rehearsal on little data, so its figures mean nothing."
    timings = [timing for result in run.results.values() for timing in result.timings.values()]
    spread = statistics.median([timing.spread for timing in timings if timing.repeats > 1] or [0])
    n_noisy, n_cases = sum(result.is_noisy for result in run.results.values()), len(run.results)
    facts = f"The median spread was {spread:.0%}, and {n_noisy} of {n_cases} cases were noisy."
    return (
        f"This run was noisy, so trust only large ratios. {facts}" if _is_noisy_run(run) else facts
    )
