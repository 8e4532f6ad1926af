"""The `torchest` command as a function."""

from torchest.errors import InputError
from torchest.runner.load import Run, load


def run(*overrides: str) -> Run:
    """Do what the `torchest` command does with these arguments, and return the results.

    It prints the same tables and writes the same folder. A mistake raises `InputError`. In a sweep, one
    job's mistake is kept in the table's column `error`, and is raised only if no job has a result.

    Parameters
    ----------
    *overrides : str
        One for each argument of the command, without a shell's quotes, such as ``"runs=50"``,
        ``"--multirun"`` or ``"algorithm=__main__.my_filter"``.

    Returns
    -------
    Run
        The same as `load` gives for the folder.

    Examples
    --------
    >>> import torchest as te
    >>> from torchest.runner import run
    >>> study = run("algorithm=ials", "prior=bad", "runs=50")  # doctest: +SKIP
    >>> study.table[["scheme", "Q11.rmse"]].round(2)  # doctest: +SKIP
      scheme  Q11.rmse
    0   ials      0.06

    References
    ----------
    Yadan, "Hydra: a framework for elegantly configuring complex applications", 2019.
    """
    from torchest.runner.cli import parse
    from torchest.runner.launch import launch

    for override in overrides:
        if not isinstance(override, str):
            raise InputError(f'Give each override as text, as in run("runs=50", "seed=1"), got {override!r}.')
    options = parse(list(overrides))
    if options.help or options.version or options.shell_completion or options.cfg or options.info:
        raise InputError("run gives results, and these options only print. Use the torchest command.")
    launched = launch(options)
    if launched.mistakes and not launched.has_results:
        raise InputError(launched.mistakes[0])
    return load(launched.folder)
