"""The error that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line naming the file or key and the cause."""


def explained(error: BaseException) -> str:
    """The line that tells a user what to mend; empty for an error that is not theirs."""
    if isinstance(error, ModuleNotFoundError) and error.name in ("torch", "gpytorch"):
        return f"this needs {error.name}: pip install -r requirements-torch.txt"
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return "this needs cupy: pip install -r requirements-gpu.txt"
    return " ".join(str(error).splitlines()) if isinstance(error, InputError) else ""
