"""Whether this process may run code that it compiles."""

from functools import cache


@cache
def obstacle() -> str | None:
    """Without this test, a system that forbids it ends the process with a segmentation fault."""
    try:
        from llvmlite import binding

        binding.check_jit_execution()
    except ImportError as error:
        return f"llvmlite cannot be loaded ({error})"
    except OSError:
        return "this system does not run code that is compiled on the spot"
    return None


def fallback_notes() -> tuple[str, ...]:
    reason = obstacle()
    return (f"NumPy took the place of the compiled loops, which is slower, since {reason}.",) if reason else ()
