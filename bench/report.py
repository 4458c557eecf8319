"""The printed table of a case."""

from .model import Result


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def table(result: Result) -> str:
    columns = f"{'time':>9} {'ns/value':>9} {'spread':>6} {'vs best':>8} {'result':>8}"
    lines = [f"  {'':28}{columns} {'build':>9} {'extra MB':>8}"] if result.timings else []
    best = min(
        (each.seconds for name, each in result.timings.items() if name != "floor"), default=1
    )
    for name, timing in sorted(result.timings.items(), key=lambda item: item[1].seconds):
        build = "" if timing.build_seconds is None else duration(timing.build_seconds)
        extra = "" if timing.extra_bytes is None else f"{timing.extra_bytes / 1e6:.1f}"
        lines.append(
            f"  {name:28}{duration(timing.seconds):>9}"
            f" {timing.seconds / result.n_values * 1e9:9.2f} {timing.spread:6.0%}"
            f" {timing.seconds / best:7.2f}x {timing.dtype:>8} {build:>9} {extra:>8}"
        )
    lines += [f"  {name}: {fact:.3g}" for name, fact in result.facts.items()]
    for reason in dict.fromkeys(result.skipped.values()):
        names = ", ".join(name for name, why in result.skipped.items() if why == reason)
        lines.append(f"  skipped {names}: {reason}")
    return "\n".join(lines)
